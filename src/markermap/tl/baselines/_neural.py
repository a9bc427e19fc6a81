"""MarkerMap and the paper's two sampling baselines, trained on a stand-in for the user's data."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import lightning.pytorch
import scvi
import torch

from markermap import model as models
from markermap._messages import setting
from markermap.data import read_panel
from markermap.tl._task import Panel, SelectionTask
from markermap.train import fixed_seed

_KEY = "markermap"
_SET_BY_CALLER = {"self", "adata", "registry", "n_markers", "labels_key", "layer", "unlabeled_category", "key_added"}


def neural_options(class_name: str) -> list[str]:
    """Return the options of a model, its set-up, its training and the trainers that this passes the rest to."""
    cls = getattr(models, class_name)
    names = _arguments(cls) + _named(cls.setup_anndata, cls.train, scvi.train.Trainer, lightning.pytorch.Trainer)
    return list(dict.fromkeys(names))


def run_neural(class_name: str, options: Mapping[str, Any], task: SelectionTask) -> Panel:
    """Train a model and read its panel off the stand-in, which shares the matrix."""
    cls, training = getattr(models, class_name), dict(options)
    setup = {name: training.pop(name) for name in _named(cls.setup_anndata) if name in training}
    arguments = {name: training.pop(name) for name in _arguments(cls) if name in training}
    standin = task.to_anndata(task.matrix)
    # scvi-tools holds registered data for as long as the model's class lives, even if the constructor refuses its
    # arguments. So the class lives for this call only.
    cls = type(cls)(class_name, (cls,), {})
    with setting(fixed_seed, task.seed), torch.random.fork_rng(devices=[]):
        cls.setup_anndata(standin, labels_key=task.labels_key, **setup)
        model = cls(standin, n_markers=task.n_markers, key_added=_KEY, **arguments)
        model.train(**training)
    model.deregister_manager(standin)
    var = standin.var
    positions = var.index.get_indexer(read_panel(standin, _KEY))
    r2 = var[f"{_KEY}_r2"].to_numpy() if f"{_KEY}_r2" in var else None
    return Panel(positions, var[f"{_KEY}_score"].to_numpy()[positions], standin.uns[_KEY], r2)


def _named(*functions: Callable[..., Any]) -> list[str]:
    parameters = [parameter for function in functions for parameter in inspect.signature(function).parameters.values()]
    return [
        parameter.name
        for parameter in parameters
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        and parameter.name not in _SET_BY_CALLER
    ]


def _arguments(cls: type) -> list[str]:
    """Return a model's arguments, with those that a subclass passes on to its parents."""
    return list(dict.fromkeys(_named(*(vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base)))))
