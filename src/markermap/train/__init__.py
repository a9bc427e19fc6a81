"""Internal: the training plan, its minibatches and the trainer that runs it."""

from markermap.train._batches import Minibatches
from markermap.train._plan import MarkerTrainingPlan
from markermap.train._runner import Runner
from markermap.train._seeding import fixed_seed, run_seed
from markermap.train._stopping import LateEarlyStopping
