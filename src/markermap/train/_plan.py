"""One stage of training: optimiser, schedules and history."""

import math
from typing import Any

import pandas as pd
import torch
from scvi.train import TrainingPlan
from torch import Tensor

from markermap.module import MarkerVAE

_WARM_UP = 0.1


class MarkerTrainingPlan(TrainingPlan):
    """Train a `MarkerVAE`, annealing its selector's temperature and logging once an epoch.

    Parameters
    ----------
    module
        The network.
    lr
        Learning rate of the networks.
    gate_lr, logit_lr
        Learning rates of the selector's free logits and of its logit network; `lr` if `None`.
    weight_decay
        Decoupled weight decay.
    anchor
        Weight of the penalty on how far the logits drift from their informed start.
    initial_temperature, final_temperature
        The temperature falls geometrically from one to the other.
    decay_lr
        Warm the learning rates up, then take them down to zero.
    n_epochs
        The most epochs that will run.
    seed
        Seed of the noise; each process adds its rank.
    """

    record: Tensor

    def __init__(
        self,
        module: MarkerVAE,
        *,
        lr: float,
        gate_lr: float | None = None,
        logit_lr: float | None = None,
        weight_decay: float = 0,
        anchor: float = 0,
        initial_temperature: float = 2,
        final_temperature: float = 0.1,
        decay_lr: bool = True,
        n_epochs: int,
        seed: int = 0,
    ) -> None:
        super().__init__(module, lr=lr, weight_decay=weight_decay)
        self.gate_lr, self.logit_lr, self.anchor, self.decay_lr, self.seed = gate_lr, logit_lr, anchor, decay_lr, seed
        self.initial_temperature, self.final_temperature = initial_temperature, final_temperature
        self.n_epochs, self.n_steps = n_epochs, n_epochs
        parts = ["classification_loss"] * (module.classifier is not None)
        parts += ["reconstruction_loss", "kl_local"] * module.decodes
        self._metric_names = {
            mode: [f"{mode}_loss", *(f"{p}_{mode}" for p in parts)] for mode in ("train", "validation")
        }
        self._columns = [*self._metric_names["train"], *self._metric_names["validation"], "temperature"]
        self._steps: dict[str, list[Tensor]] = {"train": [], "validation": []}
        # A buffer, because only the state dict comes back from spawned processes.
        self.register_buffer("record", torch.full((n_epochs, len(self._columns)), torch.nan))

    @property
    def history(self) -> dict[str, pd.DataFrame]:
        """Each metric by epoch, as scvi-tools keeps it."""
        table = pd.DataFrame(self.record.cpu().numpy(), columns=self._columns, dtype=float).rename_axis("epoch")
        return {name: table[[name]].dropna() for name in table if table[name].notna().any()}

    def configure_optimizers(self) -> Any:
        """Use AdamW; scvi-tools' default `eps` would damp the selector's small gradients."""
        by_rate: dict[float, list[Tensor]] = {}
        for name, parameter in self.module.named_parameters():
            rate = self.gate_lr if name == "selector.offset" else self.logit_lr if "selector" in name else None
            if parameter.requires_grad:
                by_rate.setdefault(rate or self.lr, []).append(parameter)
        groups = [{"params": parameters, "lr": rate} for rate, parameters in by_rate.items()]
        fused = self.module.projection.weight.device.type in {"cpu", "cuda"}
        optimizer = torch.optim.AdamW(groups, lr=self.lr, weight_decay=self.weight_decay, fused=fused)
        if not self.decay_lr:
            return optimizer
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, self._lr_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _lr_factor(self, step: int) -> float:
        done = min((step + 1) / self.n_steps, 1)
        return done / _WARM_UP if done < _WARM_UP else math.cos(math.pi / 2 * (done - _WARM_UP) / (1 - _WARM_UP))

    def on_train_start(self) -> None:
        """Give each process its own noise, and have them share their logits."""
        torch.manual_seed(self.seed + self.global_rank)
        if self.module.selector is not None and self.trainer.world_size > 1:
            self.module.selector.average = self.trainer.strategy.reduce

    def on_train_end(self) -> None:
        """Let go of the trainer."""
        super().on_train_end()
        if self.module.selector is not None:
            self.module.selector.average = None

    def training_step(self, batch: dict[str, Tensor], batch_idx: int) -> Tensor:
        """Anneal, and return the loss."""
        selector = self.module.selector
        if selector is None:
            return self._step(batch, "train")
        selector.progress = done = min(self.global_step / max(self.n_steps - 1, 1), 1)
        selector.temperature = self.initial_temperature * (self.final_temperature / self.initial_temperature) ** done
        loss = self._step(batch, "train")
        return loss + self.anchor * selector.drift() if self.anchor else loss

    def validation_step(self, batch: dict[str, Tensor], batch_idx: int) -> None:
        """Score the current panel on held-out cells."""
        self._step(batch, "validation")

    def _step(self, batch: dict[str, Tensor], mode: str) -> Tensor:
        *_, output = self.module(batch)
        with torch.no_grad():
            values = [torch.ones_like(output.loss), output.loss, *output.extra_metrics.values()]
            self._steps[mode].append(torch.stack(values) * output.n_obs_minibatch)
        return output.loss

    def on_validation_epoch_end(self) -> None:
        """Log the validation means."""
        self._log_epoch("validation")

    def on_train_epoch_end(self) -> None:
        """Log the training means and the temperature."""
        self._log_epoch("train")
        if self.module.selector is not None:
            self._record("temperature", self.module.selector.temperature)

    def _log_epoch(self, mode: str) -> None:
        if not self._steps[mode]:
            return
        totals = self.trainer.strategy.reduce(torch.stack(self._steps[mode]).sum(dim=0))
        self._steps[mode].clear()
        for name, value in zip(self._metric_names[mode], (totals[1:] / totals[0]).tolist(), strict=True):
            self._record(name, value)

    def _record(self, name: str, value: float) -> None:
        if self.current_epoch < self.n_epochs:
            self.record[self.current_epoch, self._columns.index(name)] = value
        self.log(name, value, prog_bar=name in {"train_loss", "validation_loss"})
