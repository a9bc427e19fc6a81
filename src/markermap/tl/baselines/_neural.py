"""MarkerMap and the paper's two sampling baselines, trained on a stand-in for the user's data."""

import inspect
import logging
import os
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import lightning.pytorch
import numpy as np
import scvi
import torch
from anndata import AnnData

from markermap import model as models
from markermap.data import read_panel
from markermap.tl._task import Panel, Task

_KEY = "markermap"
_SET_BY_CALLER = {"self", "adata", "registry", "n_markers", "labels_key", "layer", "unlabeled_category", "key_added"}
_SEED_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS", "XLA_FLAGS")


def option_names(class_name: str) -> list[str]:
    """Return the options of a model, its set-up, its training and the trainers that this passes the rest to."""
    cls = getattr(models, class_name)
    names = _arguments(cls) + _named(cls.setup_anndata, cls.train, scvi.train.Trainer, lightning.pytorch.Trainer)
    return list(dict.fromkeys(names))


def run(class_name: str, options: Mapping[str, Any], task: Task) -> Panel:
    """Train a model and read its panel off the stand-in, which shares the matrix."""
    cls, training = getattr(models, class_name), dict(options)
    setup = {name: training.pop(name) for name in _named(cls.setup_anndata) if name in training}
    arguments = {name: training.pop(name) for name in _arguments(cls) if name in training}
    standin = task.to_anndata(task.matrix)
    try:
        with _seeded(task.seed):
            cls.setup_anndata(standin, labels_key=task.labels_key, **setup)
            cls(standin, n_markers=task.n_markers, key_added=_KEY, **arguments).train(**training)
    finally:
        _forget(cls, standin)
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


def _forget(cls: Any, standin: AnnData) -> None:
    """Drop the stand-in from scvi-tools' class-level stores.

    `deregister_manager` needs a model, and there is none when the constructor has refused its arguments.
    """
    for store in (cls._setup_adata_manager_store, *cls._per_instance_manager_store.values()):
        for key in [key for key, manager in store.items() if manager.adata is standin]:
            del store[key]


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Set `scvi.settings.seed` quietly, and afterwards restore the global state that doing so changes."""
    previous, cudnn = scvi.settings.seed, torch.backends.cudnn
    flags, states = (cudnn.deterministic, cudnn.benchmark), (random.getstate(), np.random.get_state())  # noqa: NPY002
    variables = {name: os.environ[name] for name in _SEED_VARIABLES if name in os.environ}
    announcer = logging.getLogger("lightning.fabric.utilities.seed")
    disabled, announcer.disabled = announcer.disabled, True
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        try:
            scvi.settings.seed = seed
            yield
        finally:
            scvi.settings.seed = previous
            cudnn.deterministic, cudnn.benchmark = flags
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002
            for name in _SEED_VARIABLES:
                os.environ.pop(name, None)
            os.environ.update(variables)
            announcer.disabled = disabled
