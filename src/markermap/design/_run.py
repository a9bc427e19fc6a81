"""One run from cells to a fitted panel: choose, refit, then calibrate and explain."""

from dataclasses import replace

import numpy as np
import pandas as pd

from markermap.data import ClassMoments, membership, readable_names
from markermap.design._choice import choose_panel
from markermap.design._closed_form import calibrate, fit_genes, logit_offset
from markermap.design._crowding import find_crowding
from markermap.design._reasons import describe_markers
from markermap.design._stages import Stages
from markermap.design._stand_in import StandIn
from markermap.design._task import DesignTask
from markermap.design._types import score_types
from markermap.design._validation import Validation
from markermap.fit import Fit, Origin, Targets, batch_covariates, gene_features, in_panel_order
from markermap.module import MarkerVAE


def design_panel(
    task: DesignTask, stages: Stages, var: pd.DataFrame, summarized: tuple[StandIn, Fit] | None = None
) -> tuple[MarkerVAE, Fit]:
    """Return the panel's network and everything fitted around it.

    A given panel may have been `summarized` already. Its fit keeps that order, and so reads sections as it did.
    """
    reference, constraints, settings = task.reference, task.constraints, task.settings
    panel, scores = choose_panel(task, stages)
    x = reference.standardized(reference.train, panel)
    types = reference.train.labels if task.structure is None or task.serves_labels else task.structure.clusters
    module = stages.refit(panel, np.sqrt(ClassMoments.of(x, types).pooled_variance), task.components)

    stand_in, fit = summarized or (new := StandIn(reference, panel), new.fit(var, imputes=module.decodes))
    ranking = pd.Index(fit.panel).get_indexer(panel)
    if module.decodes:
        network, values = in_panel_order(module, ranking), stand_in.values()
        features = gene_features(
            network, fit.scaler(values), batch_covariates(np.full(len(values), -1), fit.batch_shares)
        )
        genes = fit_genes(task, network, x[:, np.argsort(ranking)], fit.panel)
        fit = replace(fit, assay_features=stand_in.assay_features(features, values), **genes)

    offset = logit_offset(reference.train, len(reference.source.classes), settings.class_balance)
    validation = Validation(module, reference, panel, task.components, offset)
    temperature, calibration = calibrate(task, module, validation.x, offset)
    curve, estimates = (
        validation.curve(task.show_progress),
        stand_in.training_covariance.on(ranking).expect_each(validation.x),
    )
    drops, crowding = (
        validation.drops(estimates, settings.main_metric(curve), task.show_progress),
        find_crowding(task, panel),
    )
    return module, replace(
        fit,
        ranking=ranking if summarized else None,
        logit_offset=offset,
        temperature=temperature,
        markers=describe_markers(task, panel, scores, drops, crowding, readable_names(var)),
        too_bright=[fit.genes[gene] for gene in crowding.too_bright],
        curve=curve,
        performance={name: values[-1] for name, values in curve.items()} | calibration,
        types=score_types(task, panel, validation),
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
