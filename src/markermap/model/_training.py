"""One run from cells to a fitted panel: screen, select, refit, then calibrate and explain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

from markermap._messages import progress
from markermap.data import SCALES, GroupTotals, ensembl_ids, gene_symbols
from markermap.model._fit import Fit, Origin
from markermap.model._marks import marked_types
from markermap.model._network import encode, gene_features
from markermap.model._reference import Cells, Reference, batch_covariates
from markermap.model._settings import Settings, Wishes
from markermap.model._stages import Stages
from markermap.model._validation import Validation
from markermap.module import MarkerVAE
from markermap.readout import ClassProfile, GeneModel, PanelCovariance, calibration_error, fit_temperature
from markermap.screen import ClassMoments, Components, Constraints, Screen, Structure, build_constraints, find_structure


@dataclass
class Training:
    """The steps of a run, over one reference."""

    reference: Reference
    settings: Settings
    wishes: Wishes
    stages: Stages
    rng: np.random.Generator

    def run(self, var: pd.DataFrame) -> tuple[MarkerVAE, Fit]:
        """Return the panel's network and everything fitted around it."""
        reference, constraints = self.reference, self._constraints
        panel, scores = self._choose_as_in_paper() if self.settings.recipe == "paper" else self._choose()
        x = reference.standardized(reference.train, panel)
        types = (
            reference.train.labels if self._structure is None or self.settings.alpha < 1 else self._structure.clusters
        )
        module = self.stages.refit(panel, np.sqrt(ClassMoments.of(x, types).pooled_variance), self._components)

        covariance = PanelCovariance.fit(x)
        offset = logit_offset(reference.train, len(reference.source.classes), self.settings.class_balance)
        validation = Validation(module, reference, panel, self._components, offset)
        temperature, calibration = self._calibrate(module, validation.x, offset)
        gene_model, r2 = self._fit_genes(module, x, panel) if module.decodes else (None, None)
        curve = list(progress(validation.prefixes(), "Scoring prefixes", total=len(panel), show=self._show_progress))
        return module, Fit(
            genes=reference.source.genes,
            gene_ids=ensembl_ids(var),
            gene_symbols=gene_symbols(var),
            panel=panel,
            scale=reference.scale,
            summary=reference.summarize(panel),
            scaler=reference.scaler[panel],
            covariance=covariance,
            profile=self._profile(x),
            batch_shares=reference.batch_shares,
            logit_offset=offset,
            temperature=temperature,
            gene_model=gene_model,
            r2=r2,
            markers=self._describe(panel, scores, x) | {"drop_without": self._drops(validation, covariance)},
            curve=pd.DataFrame(curve[::-1]).to_dict("list"),
            performance=curve[0] | calibration,
            origin=Origin(
                reference.train.rows,
                reference.train.weights,
                reference.validation.rows,
                reference.validation.weights,
                constraints,
                self._components,
            ),
        )

    def loads(self, panel: np.ndarray) -> dict[str, Any]:
        """Return the panel's summed mean expression in each type."""
        names, totals = self._types
        return {"types": names, "values": totals.mean[:, panel].sum(axis=1)}

    @property
    def _show_progress(self) -> bool:
        return self.stages.runner.show_progress

    @property
    def _batches(self) -> np.ndarray | None:
        return self.reference.train.batches if len(self.reference.batch_shares) > 1 else None

    @property
    def _has_labels(self) -> bool:
        return bool((self.reference.train.labels >= 0).any())

    @cached_property
    def _structure(self) -> Structure | None:
        if self.settings.alpha == 0:
            return None
        if not self.reference.scaler.sd.any():
            raise ValueError("No gene is usable: all are constant in the training cells. Check `layer`.")
        return find_structure(
            self.reference.features, self.reference.scaler, self._batches, self.stages.seed, self._show_progress
        )

    @property
    def _components(self) -> Components | None:
        return None if self._structure is None else self._structure.observed

    @cached_property
    def _type_codes(self) -> tuple[list[str], np.ndarray]:
        """The names of the labels, or else of the internal clusters, and the training cells' codes."""
        if self._has_labels or self._structure is None:
            return [str(name) for name in self.reference.source.classes], self.reference.train.labels
        clusters = self._structure.clusters
        return [f"cluster {code}" for code in range(clusters.max() + 1)], clusters

    @cached_property
    def _types(self) -> tuple[list[str], GroupTotals]:
        """The types that limits hold in, with their expression in the registered matrix's units."""
        names, codes = self._type_codes
        if self._has_labels:
            present = np.flatnonzero(self.reference.totals.sizes[:-1])
            return [names[code] for code in present], self.reference.totals[present]
        values = self.reference.train.values
        if self.reference.scale == "counts":
            values = values.expm1() if isinstance(values, sparse.csr_matrix) else np.expm1(values)
        return names, GroupTotals.of(values, codes, len(names))

    @cached_property
    def _constraints(self) -> Constraints:
        reference = self.reference
        if self.settings.alpha < 1 and len(np.unique(reference.train.labels[reference.train.labels >= 0])) < 2:
            raise ValueError("The training cells hold fewer than two classes. Split the cells another way.")
        if self.settings.min_detection is not None and reference.scale == "scaled":
            raise ValueError(
                f"`min_detection` needs zeros to mean 'not seen', but the matrix holds {SCALES['scaled']}. "
                "Register counts or log-transformed values with `layer`."
            )
        names, totals = self._types
        return build_constraints(
            self.settings.n_markers,
            forced=self.wishes.forced,
            excluded=self.wishes.excluded,
            prior=self.wishes.prior,
            varying=reference.scaler.sd > 0,
            limits=self.settings.limits,
            totals=totals,
            genes=reference.source.genes,
            groups=names,
        )

    def _choose(self) -> tuple[np.ndarray, np.ndarray]:
        constraints, labels = self._constraints, self.reference.train.labels
        screen = Screen(
            self.reference.features,
            constraints,
            alpha=self.settings.alpha,
            labels=np.unique(np.r_[-1, labels], return_inverse=True)[1][1:] - 1 if self.settings.alpha < 1 else None,
            structure=self._structure,
            batches=self._batches,
            class_balance=self.settings.class_balance,
            gram=self.stages.runner.gram,
            rng=self.rng,
            thinned=self.settings.alpha < 1 and bool((self.reference.train.weights[labels >= 0] > 1).any()),
            show_progress=self._show_progress,
        )
        shortlist = screen.shortlist()
        free = shortlist.free[: constraints.n_free]
        if self.settings.recipe == "full" and 0 < constraints.n_free < len(shortlist.free):
            components = None if self._structure is None else self._structure.batch_free
            free = constraints.best_panel(self.stages.select(shortlist, constraints, components), start=free)
        return screen.rank(free)

    def _choose_as_in_paper(self) -> tuple[np.ndarray, np.ndarray]:
        constraints = self._constraints
        order, logits = np.flatnonzero(constraints.allowed), np.zeros(constraints.allowed.sum())
        if 0 < constraints.n_free < len(order):
            order, logits = self.stages.select_as_in_paper(constraints)
        free = constraints.best_panel(order, start=constraints.reserve)
        forced_scores = np.full(len(constraints.forced), logits.max(initial=0))
        return np.r_[constraints.forced, free], np.r_[forced_scores, logits[np.isin(order, free)]]

    def _calibrate(self, module: MarkerVAE, x: np.ndarray, offset: np.ndarray) -> tuple[float, dict[str, float]]:
        cells = self.reference.validation
        known = cells.labels >= 0
        if module.classifier is None or not known.any():
            return 1.0, {}
        logits, truth = encode(module, x[known], "logits") + offset, (cells.labels[known], cells.weights[known])
        temperature = fit_temperature(logits, *truth)
        return temperature, {"calibration_error": calibration_error(softmax(logits / temperature, axis=1), *truth)}

    def _fit_genes(self, module: MarkerVAE, x: np.ndarray, panel: np.ndarray) -> tuple[GeneModel, np.ndarray]:
        reference, shares, scaler = self.reference, self.reference.batch_shares, self.reference.scaler
        features = gene_features(module, x, batch_covariates(reference.train.batches, shares))
        model = GeneModel.fit(
            features, reference.train.values, scaler.mean, scaler.sd, reference.scale, self._show_progress
        )
        if len(cells := reference.validation) < 2:
            model, r2 = model.calibrate(features, reference.train.values, self.rng)
            return model, np.full_like(r2, np.nan)
        features = gene_features(module, reference.standardized(cells, panel), batch_covariates(cells.batches, shares))
        model, r2 = model.calibrate(features, cells.values, self.rng)
        r2[panel] = 1  # measured genes are passed through
        return model, r2

    def _profile(self, x: np.ndarray) -> ClassProfile:
        train = self.reference.train
        n_classes = len(self.reference.source.classes)
        codes = train.labels if self._has_labels and n_classes > 1 else np.zeros(len(x), np.int64)
        _, means, variances = ClassMoments.of(x, codes, max(n_classes, 1))
        sizes = np.bincount(codes[codes >= 0], train.weights[codes >= 0], len(means))
        return ClassProfile((sizes / sizes.sum()).astype(np.float32), means, variances)

    def _describe(self, panel: np.ndarray, scores: np.ndarray, x: np.ndarray) -> dict[str, list[Any]]:
        names, codes = self._type_codes
        marks, directions = marked_types(ClassMoments.of(x, codes), names)
        overall, by_type = self.reference.totals, self._types[1]
        detection = by_type.detection[:, panel].max(axis=0)
        return {
            "score": scores.tolist(),
            "forced": np.isin(panel, self.wishes.forced).tolist(),
            "marks": marks,
            "direction": directions,
            "mean_expression": (overall.sums[:, panel].sum(axis=0) / overall.sizes.sum()).tolist(),
            "max_expression": by_type.mean[:, panel].max(axis=0).tolist(),
            "detection": (detection * np.nan if self.reference.scale == "scaled" else detection).tolist(),
        }

    def _drops(self, validation: Validation, covariance: PanelCovariance) -> list[float]:
        metric, expected = self.settings.main_metric, covariance.expect_each(validation.x)
        whole = validation.whole()[metric]
        columns = progress(range(expected.shape[1]), "Scoring genes", show=self._show_progress)
        return [whole - validation.with_column(column, expected[:, column])[metric] for column in columns]


def logit_offset(train: Cells, n_classes: int, class_balance: float) -> np.ndarray:
    """Return the term that gives each class back the frequency that sampling by class took from it."""
    thinning = np.ones(n_classes, np.float32)
    thinning[train.labels[train.labels >= 0]] = train.weights[train.labels >= 0]
    return (1 - class_balance) * np.log(thinning)
