"""Seed a run without disturbing the user's random generators."""

from contextvars import ContextVar

import scvi
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

# While this is set, it seeds training. Setting `scvi.settings.seed` would reseed every generator of the process.
fixed_seed: ContextVar[int | None] = ContextVar("fixed_seed", default=None)


def run_seed(n_processes: int) -> int:
    """Return the fixed seed, or else scvi-tools', or else a random one."""
    for seed in (fixed_seed.get(), scvi.settings.seed):
        if seed is not None:
            return int(seed)
    # Processes screen before they can talk to each other, so they must agree on a seed without a word.
    return 0 if n_processes > 1 else int(torch.randint(2**31, ()))


class SeededNoise(Callback):
    """Give each process its own noise, and afterwards put back the state of its accelerator's generator.

    `torch.manual_seed` would reseed every accelerator, in use or not.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._borrowed: tuple[Tensor, torch.device] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Seed the CPU and the device in use."""
        seed, device = self._seed + trainer.global_rank, trainer.strategy.root_device
        torch.default_generator.manual_seed(seed)
        if device.type in {"cuda", "mps"}:
            backend = getattr(torch, device.type)
            self._borrowed = backend.get_rng_state(device), device
            # Lightning has made this device the current one.
            backend.manual_seed(seed)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Put the state back."""
        if self._borrowed is not None:
            (state, device), self._borrowed = self._borrowed, None
            getattr(torch, device.type).set_rng_state(state, device)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Put the state back."""
        self.on_train_end(trainer, pl_module)
