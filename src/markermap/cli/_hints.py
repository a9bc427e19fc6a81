"""Point to the flags that a published atlas tends to need."""

import re
from typing import Any

from anndata import AnnData

from markermap._messages import listing, option, warn
from markermap.data import ValueSummary, iter_blocks, summarize_values

_UNKNOWN = re.compile(
    r"(unknown|unk|unassigned|unlabell?ed|unannotated|unclassified|unidentified|undetermined|undefined|not[ _]assigned)"
    r"([ _]cells?)?|n/?a|nan|none|\?+",
    re.IGNORECASE,
)
_SAMPLE = 200


def point_to_counts(adata: AnnData) -> None:
    """Warn if `X` is normalised although the file has counts too."""
    others = {f"the layer {name!r}": (option("layer", name), layer) for name, layer in adata.layers.items() if name}
    # Layers such as "spliced" are whole numbers too.
    others = {place: other for place, other in others.items() if re.search("count|raw|umi", place, re.IGNORECASE)}
    if adata.raw is not None:
        others[".raw"] = (option("raw"), adata.raw.X)
    if not others or _holds_counts(adata.X):
        return
    for place, (flag, matrix) in others.items():
        if _holds_counts(matrix):
            warn(f"X holds normalised values, but {place} holds counts, which serve better. Use them with {flag}.")
            return


def point_to_unlabeled(key: str, classes: list[Any]) -> None:
    """Warn of types that are named as cells without a type are."""
    if unknown := [str(name) for name in classes if _UNKNOWN.fullmatch(str(name).strip())]:
        warn(
            f"Column {key!r} has {listing(unknown)} among its cell types. If that means that the type is not known, "
            f"say so with {option('unlabeled_category', unknown[0])}."
        )


def _holds_counts(matrix: Any) -> bool:
    # A few rows of a matrix that is stored by column would need all of it to be read.
    sample = matrix[:, :_SAMPLE] if getattr(matrix, "format", None) == "csc" else matrix[:_SAMPLE]
    kind = sum((summarize_values(block) for _, block in iter_blocks(sample)), ValueSummary()).kind()
    return kind.scale == "counts" and not kind.normalized
