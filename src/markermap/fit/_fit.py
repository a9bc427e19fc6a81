"""What training leaves beside the network's weights, and its form on disk."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from markermap.data import Scale, Scaler, ValueKind, ValueSummary
from markermap.readout import AssayFeatures, BatchErrors, ClassProfile, GeneModel, PanelCovariance, States
from markermap.screen import Components, Constraints

T = TypeVar("T")
_no_rows = partial(np.empty, 0)


@dataclass(frozen=True)
class Origin:
    """The sampled rows of the reference with their weights, and the rules that the panel met: what substitutes need."""

    train: np.ndarray = field(default_factory=_no_rows)
    train_weights: np.ndarray = field(default_factory=_no_rows)
    validation: np.ndarray = field(default_factory=_no_rows)
    validation_weights: np.ndarray = field(default_factory=_no_rows)
    constraints: Constraints = None  # type: ignore[assignment]  # set wherever there are rows
    components: Components | None = None
    seed: int | None = None


@dataclass(frozen=True)
class Targets:
    """The continuous targets, the moments that standardise them, and the classes that have each (classes × targets)."""

    names: list[str]
    mean: np.ndarray
    sd: np.ndarray
    in_class: np.ndarray


@dataclass(frozen=True)
class Fit:
    """Everything needed to serve a panel without the reference.

    `panel` holds positions in `genes`, and `summary`, `scaler`, `covariance` and the states describe those genes. They
    are in rank order unless there is a `ranking`, which lists their places best first. `markers` and `curve` are tables
    by column, and like the network always in rank order. `kind` is what the reference's values looked like.
    `too_bright` names the genes to leave out if some on the panel crowd, and `proteins` holds the positions of the
    features that are no genes.

    The fields from `temperature` to `origin`, and the gene models, come with the network; a fit `from_profiles` never
    has one. Class probabilities are the softmax of `(logits + logit_offset) / temperature`. `gene_model` and `r2` are
    for cells of no known batch, and `batch_gene_model` for the others; format 1 has one model for both. `hidden_r2` is
    each panel gene's R² when its fold of `gene_folds` is hidden.

    Field names, here and in the classes held here, are part of the saved format.
    """

    genes: list[str]
    gene_ids: list[str] | None
    gene_symbols: list[str] | None
    panel: np.ndarray
    scale: Scale
    summary: ValueSummary
    scaler: Scaler
    covariance: PanelCovariance
    profile: ClassProfile
    batch_shares: np.ndarray
    logit_offset: np.ndarray
    temperature: float = 1.0
    gene_model: GeneModel | None = None
    r2: np.ndarray | None = None
    markers: dict[str, list[Any]] = field(default_factory=dict)
    curve: dict[str, list[float]] = field(default_factory=dict)
    performance: dict[str, float] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    types: dict[str, list[Any]] | None = None
    states: States | None = None
    assay_features: AssayFeatures | None = None
    hidden_r2: np.ndarray | None = None
    batch_gene_model: GeneModel | None = None
    batch_errors: BatchErrors | None = None
    parent_of: np.ndarray | None = None
    targets: Targets | None = None
    kind: ValueKind | None = None
    ranking: np.ndarray | None = None
    from_profiles: bool = False
    too_bright: list[str] | None = None
    proteins: np.ndarray | None = None

    @property
    def imputes(self) -> bool:
        """Whether there is a gene model, or will be one once the network is trained."""
        return self.gene_model is not None or self.hidden_r2 is not None

    def are_proteins(self, genes: np.ndarray) -> np.ndarray:
        """Mark those of `genes` that are none. Before format 3, those are the few that have no Ensembl id."""
        if self.proteins is not None:
            return np.isin(genes, self.proteins)
        lacks_id = np.array(self.gene_ids or [""] * len(self.genes)) == ""
        return lacks_id[genes] & (lacks_id.mean() < 0.5)

    @cached_property
    def by_rank(self) -> "Fit":
        """The fit in rank order, to describe the panel with. The gene models keep theirs, so it cannot impute."""
        if (order := self.ranking) is None:
            return self
        scaler, covariance, states = self.scaler[order], self.covariance.on(order), self.panel_states.on(order)
        return replace(self, panel=self.panel[order], scaler=scaler, covariance=covariance, states=states, ranking=None)

    @property
    def panel_genes(self) -> list[str]:
        """The panel's names."""
        return [self.genes[gene] for gene in self.panel]

    @cached_property
    def panel_states(self) -> States:
        """The reference's states, or what can stand in for them in a model of format 1."""
        return self.states or States.from_profile(self.profile, self.scaler, self.scale, len(self.origin.train))


def to_plain(value: Any) -> Any:
    """Turn nested dataclasses into dicts, so that a saved model names none of our classes."""
    if is_dataclass(value):
        return {each.name: to_plain(getattr(value, each.name)) for each in fields(value)}
    return value


def from_plain(cls: type[T], plain: dict[str, Any]) -> T:
    """Undo `to_plain`. A field that an older format lacks takes its default."""
    values = dict(plain)
    for name, hint in get_type_hints(cls).items():
        for option in (hint, *get_args(hint)):
            if isinstance(option, type) and is_dataclass(option) and values.get(name) is not None:
                values[name] = from_plain(option, values[name])
    return cls(**values)
