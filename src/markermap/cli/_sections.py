"""Read what `annotate` was given, and find the mistakes in it that need no torch."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import pandas as pd
from anndata import AnnData

from markermap import io
from markermap._messages import known_as, listing, warn
from markermap.cli._console import said_so_far, silenced
from markermap.cli._inputs import check_header, load_reference, read_gene_list, read_query
from markermap.cli._missing import find_in
from markermap.cli._options import REFERENCE_NAMES, GeneList, Options
from markermap.data import find_genes, obs_column, readable_names

# With any of these, a section's genes may not be those that its header shows.
_CHANGE_THE_GENES = ("raw", "modality", "table", "orientation", "genome", "feature_type", "sheet", "gene_table")
_FEWEST_FOR_A_SPECIES = 10


class Inputs:
    """The reference, unless a model was given; the genes to impute; and the sections, one at a time."""

    def __init__(self, options: Options, of_reference: Options | None) -> None:
        self._options, self.reference = options, None
        for path in options.sections:
            with self.naming(path):
                check_header(path, [options.section_key], options.layer)
        self.genes = read_gene_list(GeneList.of(options, "genes"), options.encoding) or None
        if of_reference is not None:
            with _blaming("the reference"), known_as(**REFERENCE_NAMES):
                self.reference = load_reference(of_reference)
            find_genes(self.genes, self.reference.var, "genes", None, where="in the reference")
        # These are about the reference, so the warnings among them belong in every section's report.
        self.notes = said_so_far()
        for path in options.sections[1:]:
            self._look_ahead(path)
        with self.naming(options.sections[0]):
            self._first: AnnData | None = self._read(options.sections[0])

    def naming(self, path: Path) -> AbstractContextManager[None]:
        """Say which of several sections a mistake is in."""
        return _blaming(repr(str(path))) if len(self._options.sections) > 1 else nullcontext()

    def section(self, path: Path) -> AnnData:
        """Return the next section. The first was read ahead."""
        first, self._first = self._first, None
        return self._read(path) if first is None else first

    def _read(self, path: Path) -> AnnData:
        options = self._options
        section = read_query(Options(**vars(options), query=path))
        if options.section_key is not None:
            obs_column(section, section, options.section_key)
        if self.reference is not None:
            _check_overlap(section.var, self.reference.var)
            _point_to_species(section.var, self.reference.var)
        return section

    def _look_ahead(self, path: Path) -> None:
        """Refuse a later section by its header, before time is spent on those before it."""
        if self.reference is None or any(getattr(self._options, name) for name in _CHANGE_THE_GENES):
            return
        var = None
        # What is wrong with the file itself is left to the reader.
        with suppress(ValueError), silenced():
            var = io.read_measured_genes(path, self._options.encoding) if io.holds_expression(path) else None
        if var is not None:
            with self.naming(path), warnings.catch_warnings():
                # The section's warnings come with its turn, so that they reach its own report.
                warnings.simplefilter("ignore", UserWarning)
                _check_overlap(var, self.reference.var)


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {place}: {error}") from error


def _check_overlap(section: pd.DataFrame, reference: pd.DataFrame) -> None:
    if len(find_in(section, reference).found) == 0:
        theirs, ours = (listing(readable_names(var)[:3]) for var in (section, reference))
        raise ValueError(
            f"The section shares no gene with the reference: it has genes like {theirs}, and the reference like "
            f"{ours}. Check the species, or link ids to symbols with --gene-table."
        )


def _point_to_species(section: pd.DataFrame, reference: pd.DataFrame) -> None:
    """Warn if most shared genes differ in letter case, as those of human and mouse do."""
    positions, ours = find_in(section, reference).positions, readable_names(reference)
    pairs = [(name, ours[at]) for name, at in zip(readable_names(section), positions, strict=True) if at >= 0]
    recased = [(name, other) for name, other in pairs if name != other and name.casefold() == other.casefold()]
    if len(recased) >= max(len(pairs) / 2, _FEWEST_FOR_A_SPECIES):
        warn(
            f"The section writes {recased[0][0]!r} where the reference writes {recased[0][1]!r}, and likewise for "
            "most of their genes. Human and mouse names differ in this way, so check that both are of one species."
        )
