"""What a reader of a design should be told first."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd
from anndata import AnnData

from markermap.report.pages._render import symbols_of
from markermap.tl.comparison import Comparison

if TYPE_CHECKING:
    from markermap.model import MarkerMap


@dataclass(frozen=True)
class Design:
    """A trained model, and what was found out about its panel.

    With `is_trial`, the comparison is of another panel with the same settings, because this one saw the held-out cells.
    """

    model: "MarkerMap"
    comparison: Comparison | None = None
    is_trial: bool = False
    substitutes: pd.DataFrame | None = None
    stability: pd.DataFrame | None = None

    @cached_property
    def markers(self) -> pd.DataFrame:
        """The table of `get_markers`."""
        return self.model.get_markers()

    @cached_property
    def symbols(self) -> list[str]:
        """The panel's genes as a reader knows them."""
        symbols = self.markers.get("symbol", self.markers.index)
        return [symbol or gene for gene, symbol in zip(self.markers.index, symbols, strict=True)]

    def readable_substitutes(self, adata: AnnData | None) -> pd.DataFrame:
        """Return `substitutes`, with symbols in place of the ids that have one in `adata`."""
        if self.substitutes is None:
            return pd.DataFrame()
        return self.substitutes if adata is None else self.substitutes.rename(index=symbols_of(adata))

    @property
    def target_scores(self) -> dict[str, float]:
        """Each continuous target's R² on the validation cells."""
        scores = self.model.get_performance().dropna().filter(regex="^r2_")
        return {name.removeprefix("r2_"): score for name, score in scores.items()}

    @property
    def steadiness(self) -> tuple[float, float] | None:
        """The share of the freely chosen genes that a resample chooses again, without and with their equivalents."""
        if self.stability is None or self.markers["forced"].all():
            return None
        free = self.stability[~self.markers["forced"]]
        return float(free["frequency"].mean()), float(free["group_frequency"].mean())

    @property
    def n_shared(self) -> int:
        """How many of the panel's genes the panel that was scored has too."""
        scored = next(iter(self.comparison.panels.values())) if self.comparison else []
        return int(self.markers.index.isin(scored).sum())

    @cached_property
    def types(self) -> pd.DataFrame | None:
        """The table of `get_type_performance`, if the model has one."""
        try:
            return self.model.get_type_performance()
        except ValueError:
            return None
