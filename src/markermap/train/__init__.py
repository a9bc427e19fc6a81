"""Internal: the training plan, its minibatches and the trainer that runs it."""

from markermap.train._batches import Minibatches
from markermap.train._plan import MarkerTrainingPlan
from markermap.train._runner import Runner

__all__ = ["MarkerTrainingPlan", "Minibatches", "Runner"]
