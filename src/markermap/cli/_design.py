"""Train the model that `select` delivers, and have it scored on cells that it has not seen."""

import logging
import re
from dataclasses import asdict, replace
from typing import Any

import pandas as pd
import scvi
from anndata import AnnData

from markermap._messages import listing, warn
from markermap.cli._console import say, silenced
from markermap.cli._options import Options, chosen
from markermap.cli._status import stage
from markermap.cli._wishes import PanelArguments
from markermap.data import SCALES, Split
from markermap.model import MarkerMap
from markermap.report.pages import Design
from markermap.tl.comparison import Labelled, Rules, compare, hold_out

_LIMITS = ("min_detection", "max_expression", "budget")
_SETUP = ("layer", "labels_key", "batch_key", "unlabeled_category", "parent_key", "target_keys")
_SETTINGS = ("alpha", "scale", "on_absent", "class_balance", "limit_included", *_LIMITS)


def choose_and_score(adata: AnnData, wishes: PanelArguments, options: Options) -> Design:
    """Choose the panel, and leave it in `adata`.

    A panel that has not seen the held-out cells cannot promise to meet a limit on them. So with limits, the delivered
    panel is chosen on all cells, and a trial with the same settings is scored in its place.
    """
    scvi.settings.verbosity = logging.WARNING
    split = None
    if options.labels_key is not None and options.test_size:
        cells = Labelled.of(
            adata, adata, options.layer, options.labels_key, options.parent_key, options.unlabeled_category
        )
        if (split := hold_out(cells, options.test_size, options.seed)) is None:
            warn("There are too few labelled cells to hold any out, so the panel is not scored.")
    has_limits = bool(chosen(options, *_LIMITS))
    MarkerMap.setup_anndata(adata, **chosen(options, *_SETUP))
    say(f"Choosing {wishes.n_markers} of {adata.n_vars:,} genes{' without labels' * (options.labels_key is None)}.")
    with stage("Choosing the panel"):
        model = scored = _train(adata, wishes, options, None if has_limits else split)
    if options.scale in (None, "auto"):
        say(f"The values are read as {SCALES[adata.uns['markermap']['scale']]}. If that is wrong, set --scale.")
    _warn_of_numbered_names(model.get_markers().index, adata)
    with stage("Explaining the panel"), silenced():
        stability = model.get_stability(seed=options.seed) if options.stability else None
        design = Design(model, substitutes=model.get_substitutes(), stability=stability)
    if split is None:
        return design

    if has_limits:
        try:
            # Included genes have met the limits on all cells; on fewer they could miss them by chance.
            with stage("Choosing a trial panel"):
                scored = _train(adata, wishes, options, split, key_added="markermap_trial", limit_included=False)
        except ValueError as error:
            warn(f"The panel meets the limits, but is not scored: no trial without the held-out cells does. {error}")
            return design
    panel = {"Trial panel" if has_limits else "MarkerMap": scored.get_markers().index.tolist()}
    rules = Rules(wishes.include, wishes.barred(adata.var), options.scale or "auto")
    with stage("Scoring on held-out cells"):
        comparison = compare(cells, panel, split.test, options.seed, rules)
    return replace(design, comparison=comparison, is_trial=has_limits)


def _train(adata: AnnData, wishes: PanelArguments, options: Options, split: Split | None, **changes: Any) -> MarkerMap:
    scvi.settings.seed = options.seed
    model = MarkerMap(adata, **chosen(options, *_SETTINGS) | asdict(wishes) | changes)
    with silenced():
        model.train(
            options.max_epochs,
            accelerator=options.accelerator,
            datasplitter_kwargs=None if split is None else {"external_indexing": list(split)},
            enable_progress_bar=False,
        )
    return model


def _warn_of_numbered_names(genes: pd.Index, adata: AnnData) -> None:
    # The reader keeps the original names here when it numbers repeated ones.
    originals = adata.var.get("gene_symbols", pd.Series(index=adata.var_names))
    if numbered := [gene for gene in genes if re.fullmatch(rf"{re.escape(str(originals[gene]))}-\d+", gene)]:
        warn(
            f"The data repeats some gene names, so these carry a number to remove before ordering: {listing(numbered)}."
        )
