"""How to read one section: which probes to believe, and whether to correct for its platform."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import log_softmax, softmax

from markermap.data import CAP
from markermap.fit import Fit, batch_covariates, class_probabilities, encode, gene_features
from markermap.module import MarkerVAE
from markermap.readout import States, as_shares
from markermap.section._correction import Corrected, Correction
from markermap.section._neighbourhoods import Neighbourhoods
from markermap.section._probes import LEAST_AGREEMENT, find_dead, measure_agreement
from markermap.section._shift import has_even_totals, misfit, most_misfit
from markermap.section._units import Units

Rescale: TypeAlias = bool | Literal["auto"]

FEWEST_TO_RESCALE = 20
# A cell has too few counts below this many, or below this part of the section's median if that is less.
_FEW_COUNTS, _FEW_PART = 10, 0.05
# If more of the panel disagrees than this, the fault lies with the reference and not with the probes.
_MOST_DISAGREEING = 0.3
# For imputing, a corrected cell is this much its states' mean, and the rest its own genes read as this noisy.
_STATE_PART, _ASSAY_NOISE = 0.5, 2.0
_STATE_VARIANCE = 4
_STATE_SOFTENING, _NEIGHBOUR_PART = 0.7, 0.3


@dataclass(frozen=True)
class SectionRules:
    """One section's rules. Arrays have an entry for each panel gene; `usable` marks those that are read.

    `sample` holds the panel in the well measured cells that it was learnt from.
    `shifted` says that the reference cannot explain the section as it is, whether or not it is then corrected.
    `contradicted` says that too many probes disagree with the reference to blame them, so that all are kept.
    """

    module: MarkerVAE
    fit: Fit
    units: Units
    sample: np.ndarray
    usable: np.ndarray
    dead: np.ndarray
    disagrees: np.ndarray
    agreement: np.ndarray
    min_counts: float = 0
    misfit: float = 0
    shifted: bool = False
    contradicted: bool = False
    correction: Correction | None = None

    @classmethod
    def learn(
        cls,
        module: MarkerVAE,
        fit: Fit,
        units: Units,
        present: np.ndarray,
        sample: np.ndarray,
        rescale: Rescale,
        min_counts: float | None,
        *,
        last_resort: bool,
    ) -> "SectionRules":
        """Look at a sample of the section's cells; `last_resort` says that there are no others to learn from."""
        nothing = np.zeros(len(present), bool)
        rules = cls(module, fit, units, sample, present, nothing, nothing, np.full(len(present), np.nan))
        if min_counts is None and len(sample) and units.scale != "scaled":
            min_counts = float(np.clip(np.floor(_FEW_PART * np.median(rules(sample).totals)), 1, _FEW_COUNTS))
        rules = replace(rules, min_counts=min_counts or 0)
        # Empty cells count towards a shift, as the reference has them too, but teach nothing of the platform.
        kept = ~rules(sample).too_few
        # Values on another scale cannot be read uncorrected, so there poor cells are better than none.
        if not (last_resort and units.mismatch and kept.sum() < FEWEST_TO_RESCALE <= len(sample)):
            rules = replace(rules, sample=sample[kept])
        rules = rules._without_dead()._with_misfit(sample)
        if len(rules.sample) < FEWEST_TO_RESCALE:
            return rules
        corrects = rescale is True or (rescale == "auto" and rules.shifted)
        if corrects or rules.shifted:
            rules = rules.with_correction()
        rules = rules._with_agreement()
        if not corrects:
            return replace(rules, correction=None)
        return rules.with_correction() if rules.disagrees.any() else rules

    def __call__(self, values: np.ndarray) -> "MeasuredCells":
        """Read cells of this section, given the whole panel's columns."""
        return MeasuredCells(self, values)

    @cached_property
    def states(self) -> States:
        """The reference's states on the usable genes."""
        return self.fit.panel_states.on(self.usable)

    @cached_property
    def classes(self) -> np.ndarray:
        """The codes of the classes that training saw."""
        return np.unique(self.states.types[self.states.types >= 0])

    @property
    def denoises(self) -> bool:
        """Whether cells are denoised before imputing, or the decoder would spread an assay's noise to every gene."""
        return self.correction is not None and self.correction.evens_depth and self.fit.assay_features is not None

    @cached_property
    def sample_cells(self) -> "MeasuredCells":
        """The sample, as it is read."""
        return self(self.sample)

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """The sample's groups of like cells."""
        return Neighbourhoods.fit(self.sample_cells.standardized)

    @cached_property
    def expected_in_neighbourhoods(self) -> np.ndarray:
        """Each neighbourhood's mean of `MeasuredCells.expected`."""
        return self.sample_cells.expected[self.neighbourhoods.members].mean(axis=1)

    def with_correction(self) -> "SectionRules":
        """Return these rules with a correction fitted to its usable genes."""

        def classify(x: np.ndarray) -> np.ndarray:
            logits = encode(self.module, self.complete(x), "logits") + self.fit.logit_offset
            return log_softmax(logits[:, self.classes] / np.float32(self.fit.temperature), axis=1)

        network = classify if self.module.classifier is not None and len(self.classes) else None
        return replace(
            self, correction=Correction(self(self.sample).values, self.units, self.states.labelled(), network)
        )

    def complete(self, measured: np.ndarray) -> np.ndarray:
        """Return the whole standardised panel, with the unusable genes estimated from the others."""
        measured = measured.clip(-CAP, CAP)
        if self.usable.all():
            return measured
        x = np.zeros((len(measured), len(self.usable)), np.float32)
        x[:, self.usable] = measured
        x[:, ~self.usable] = measured @ self._to_missing
        return x

    @cached_property
    def _to_missing(self) -> np.ndarray:
        return self.fit.covariance.to_missing(~self.usable)

    @cached_property
    def to_factors(self) -> np.ndarray:
        """The map from the usable genes, as an assay measures them, to the factors that the panel's genes share."""
        return self.fit.covariance.to_factors(self.usable, _ASSAY_NOISE)

    def _without_dead(self) -> "SectionRules":
        if len(self.sample) < FEWEST_TO_RESCALE:
            return self
        read, scaler = self(self.sample), self.fit.scaler[self.usable]
        x = None if self.units.mismatch else read.standardized
        if self.fit.scale != "scaled":
            floor = scaler(np.zeros((1, len(scaler.sd)), np.float32))[0]
        else:  # a blank is no longer zero, and may not be known at all
            floor = self.states.means.min(axis=0) if x is None else np.minimum(x.min(axis=0), 0)
        dead = np.zeros_like(self.dead)
        dead[self.usable] = find_dead(read.values, x, floor, self.states)
        return replace(self, dead=dead, usable=self.usable & ~dead)

    def _with_misfit(self, sample: np.ndarray) -> "SectionRules":
        if self.units.mismatch:
            return replace(self, misfit=np.nan, shifted=True)
        # Format 1 kept no states for a model without labels, so any other mix of types would look like a shift.
        if self.fit.states is None and len(self.states.types) == 1:
            return replace(self, misfit=np.nan)
        if not len(self.sample):
            return self
        cells = self(sample)
        distance = misfit(cells.standardized, self.states)
        normalized = self.units.scale != "scaled" and has_even_totals(self.units.amounts(sample), self.states)
        shifted = normalized or distance > most_misfit(cells.standardized, self.states)
        return replace(self, misfit=distance, shifted=shifted)

    def _with_agreement(self) -> "SectionRules":
        agreement, clear = self.agreement.copy(), np.zeros_like(self.usable)
        read = self(self.sample)
        raw = self.units.logged(read.values)
        even = self.correction is not None and self.correction.evens_depth
        found = measure_agreement(read.standardized, raw, self.states, self.fit.covariance.on(self.usable), even=even)
        agreement[self.usable], clear[self.usable] = found
        disagrees = clear & (agreement < LEAST_AGREEMENT)
        if disagrees.sum() > _MOST_DISAGREEING * self.usable.sum():
            return replace(self, agreement=agreement, contradicted=True)
        return replace(self, agreement=agreement, disagrees=disagrees, usable=self.usable & ~disagrees)


@dataclass(frozen=True)
class MeasuredCells:
    """Some cells of one section, with their values of the whole `panel`. Each result is worked out once, if asked."""

    rules: SectionRules
    panel: np.ndarray

    @cached_property
    def values(self) -> np.ndarray:
        """The values of the usable genes."""
        return self.panel if self.rules.usable.all() else self.panel[:, self.rules.usable]

    @cached_property
    def counts(self) -> np.ndarray | None:
        """The molecules behind the values; `None` if they are scaled."""
        return self.rules.units.counts(self.values)

    @cached_property
    def totals(self) -> np.ndarray:
        """Each cell's counts; NaN if the values are scaled."""
        return np.full(len(self.values), np.nan) if self.counts is None else self.counts.sum(axis=1)

    @property
    def too_few(self) -> np.ndarray:
        """Which cells have too few counts to go by."""
        # The margin is for counts that were recovered from logarithms.
        return self.totals < self.rules.min_counts - 0.01

    @cached_property
    def corrected(self) -> Corrected | None:
        """What the platform's correction makes of the cells, if there is one."""
        return None if self.rules.correction is None else self.rules.correction(self.values)

    @cached_property
    def standardized(self) -> np.ndarray:
        """The usable genes on the network's scale."""
        if self.corrected is not None:
            return self.corrected.x
        fit = self.rules.fit
        return fit.scaler[self.rules.usable](np.log1p(self.values) if fit.scale == "counts" else self.values)

    @cached_property
    def x(self) -> np.ndarray:
        """The whole panel on the network's scale."""
        return self.rules.complete(self.standardized)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """Cells × classes."""
        rules = self.rules
        if self.corrected is None or not len(rules.classes):
            return class_probabilities(rules.module, rules.fit, self.x)
        probabilities = np.zeros((len(self.values), len(rules.fit.logit_offset)), np.float32)
        probabilities[:, rules.classes] = self.corrected.groups
        return probabilities

    @cached_property
    def by_state(self) -> np.ndarray:
        """Each cell's probability of each of the labelled states."""
        states, correction = self.rules.states.labelled(), self.rules.correction
        means = states.even_means if correction and correction.evens_depth else states.means
        scores = (self.standardized @ means.T - (means**2).sum(axis=1) / 2) / _STATE_VARIANCE
        if self.corrected is None:
            return softmax(scores, axis=1)
        # The correction has settled the group, which leaves the state within it.
        scores += np.log(states.within.sum(axis=0))
        best = np.maximum.reduceat(scores, states.members.argmax(axis=0), axis=1)
        odds = np.exp(scores - best[:, states.groups])
        return odds * (self.corrected.groups / (odds @ states.members))[:, states.groups]

    @cached_property
    def expected(self) -> np.ndarray:
        """The decoder's features as each corrected cell's own genes and its states predict them."""
        rules, assay, types = self.rules, self.rules.fit.assay_features, self.rules.states.types
        assert assay is not None
        own = self.standardized.clip(-CAP, CAP) @ rules.to_factors @ assay.slopes + assay.mean
        # A cell between two types has some of the genes of both, however sure its label is.
        of_states = as_shares(self.by_state**_STATE_SOFTENING) @ assay.by_state[(types >= 0) | (types < 0).all()]
        return _STATE_PART * of_states + (1 - _STATE_PART) * own

    def features(self, batches: np.ndarray | None = None) -> np.ndarray:
        """Return what the gene model reads; `batches` are codes, and none is known by default."""
        rules, fit = self.rules, self.rules.fit
        if not rules.denoises:
            covariates = batch_covariates(np.full(len(self.x), -1) if batches is None else batches, fit.batch_shares)
            return gene_features(rules.module, self.x, covariates)
        of_neighbours = rules.neighbourhoods.spread(rules.expected_in_neighbourhoods, self.standardized)
        return _NEIGHBOUR_PART * of_neighbours + (1 - _NEIGHBOUR_PART) * self.expected

    @property
    def in_reference_units(self) -> np.ndarray:
        """The usable genes as the reference's platform would have measured them."""
        if self.corrected is None:
            return self.values
        fit = self.rules.fit
        scaler = fit.scaler[self.rules.usable]
        values = self.corrected.x * scaler.sd + scaler.mean
        values = values if fit.scale == "scaled" else np.maximum(values, 0)
        return np.expm1(values) if fit.scale == "counts" else values
