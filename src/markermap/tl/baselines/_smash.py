"""SMaSH's random forest (Nelson et al. 2021), as the MarkerMap paper ran it."""

from sklearn.ensemble import RandomForestClassifier

from markermap.tl.baselines._classical import Candidates, Ranking, highest


def select_smash(candidates: Candidates, n_markers: int) -> Ranking:
    """Rank genes by Gini importance."""
    forest = RandomForestClassifier(100, class_weight="balanced", random_state=candidates.task.seed)
    return highest(forest.fit(candidates.values, candidates.codes).feature_importances_, n_markers)
