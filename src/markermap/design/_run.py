"""One run from cells to a fitted panel: choose, refit, then calibrate and explain."""

import numpy as np
import pandas as pd

from markermap._messages import progress
from markermap.data import ClassMoments, ensembl_ids, gene_symbols, membership
from markermap.design._choice import choose_panel
from markermap.design._closed_form import calibrate, class_profile, fit_genes, logit_offset, summarize_for_sections
from markermap.design._reasons import describe_markers
from markermap.design._stages import Stages
from markermap.design._task import DesignTask
from markermap.design._types import describe_types
from markermap.design._validation import Validation
from markermap.fit import Fit, Origin, Targets
from markermap.module import MarkerVAE
from markermap.readout import PanelCovariance


def design_panel(task: DesignTask, stages: Stages, var: pd.DataFrame) -> tuple[MarkerVAE, Fit]:
    """Return the panel's network and everything fitted around it."""
    reference, constraints, settings = task.reference, task.constraints, task.settings
    panel, scores = choose_panel(task, stages)
    x = reference.standardized(reference.train, panel)
    types = reference.train.labels if task.structure is None or task.serves_labels else task.structure.clusters
    module = stages.refit(panel, np.sqrt(ClassMoments.of(x, types).pooled_variance), task.components)

    covariance = PanelCovariance.fit(x)
    offset = logit_offset(reference.train, len(reference.source.classes), settings.class_balance)
    validation = Validation(module, reference, panel, task.components, offset)
    temperature, calibration = calibrate(task, module, validation.x, offset)
    curve = list(progress(validation.prefixes(), "Scoring prefixes", total=len(panel), show=task.show_progress))
    return module, Fit(
        genes=reference.source.genes,
        gene_ids=ensembl_ids(var),
        gene_symbols=gene_symbols(var),
        panel=panel,
        scale=reference.scale,
        summary=reference.summarize(panel),
        kind=reference.summary.kind(),
        scaler=reference.scaler[panel],
        covariance=covariance,
        profile=class_profile(task, x),
        batch_shares=reference.batch_shares,
        logit_offset=offset,
        temperature=temperature,
        **summarize_for_sections(task, module, x, panel, covariance),
        **fit_genes(task, module, x, panel, covariance),
        markers=describe_markers(task, panel, scores) | {"drop_without": _drops(task, validation, covariance)},
        curve=pd.DataFrame(curve[::-1]).to_dict("list"),
        performance=curve[0] | calibration,
        types=describe_types(task, panel, validation),
        parent_of=None if reference.source.hierarchy is None else reference.source.hierarchy.parent_of,
        targets=_describe_targets(task),
        origin=Origin(
            reference.train.rows,
            reference.train.weights,
            reference.validation.rows,
            reference.validation.weights,
            constraints,
            task.components,
            task.seed,
        ),
    )


def _describe_targets(task: DesignTask) -> Targets | None:
    reference = task.reference
    if not reference.source.targets:
        return None
    known = ~np.isnan(reference.targets(reference.train))
    in_class = membership(reference.train.labels, len(reference.source.classes)) @ known > 0
    # A target that only unlabelled cells have could belong to any class.
    return Targets(list(reference.source.targets), *reference.target_moments, in_class | ~in_class.any(axis=0))


def _drops(task: DesignTask, validation: Validation, covariance: PanelCovariance) -> list[float]:
    scores, expected = validation.whole(), covariance.expect_each(validation.x)
    whole = scores[metric := task.settings.main_metric(scores)]
    columns = progress(range(expected.shape[1]), "Scoring genes", show=task.show_progress)
    return [whole - validation.with_column(column, expected[:, column])[metric] for column in columns]
