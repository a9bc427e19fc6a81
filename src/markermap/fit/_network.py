"""Run the trained network on arrays."""

from copy import deepcopy

import numpy as np
import torch
from scipy.special import softmax

from markermap.fit._fit import Fit
from markermap.module import MarkerVAE


def on_device(module: MarkerVAE, array: np.ndarray) -> torch.Tensor:
    """Return `array` where the network is."""
    return torch.as_tensor(array, dtype=torch.float32, device=module.projection.weight.device)


def in_panel_order(module: MarkerVAE, ranking: np.ndarray | None) -> MarkerVAE:
    """Return the network, or if the fit has a `ranking`, a copy that reads genes in the order of the fit's panel."""
    if ranking is None:
        return module
    module = deepcopy(module)
    module.projection.weight.data = module.projection.weight.data[:, np.argsort(ranking)]
    return module


@torch.inference_mode()
def encode(module: MarkerVAE, x: np.ndarray, output: str) -> np.ndarray:
    """Return one of the encoder's outputs for standardised panel genes."""
    return module.inference(on_device(module, x))[output].cpu().numpy()


def class_probabilities(module: MarkerVAE, fit: Fit, x: np.ndarray) -> np.ndarray:
    """Return calibrated class probabilities."""
    return softmax((encode(module, x, "logits") + fit.logit_offset) / fit.temperature, axis=1)


@torch.inference_mode()
def gene_features(module: MarkerVAE, x: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Return what the last layer reads: the panel itself as a linear path, the decoder's hidden layer, the batch."""
    encoded = module.inference(on_device(module, x))
    decoded = module.generative(encoded["z"], on_device(module, covariates))
    return np.hstack([x, decoded["hidden"].cpu().numpy(), covariates])


def batch_covariates(batches: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return one-hot batches less their shares, so that an unknown batch (-1) is the average one: all zeros."""
    return np.vstack([np.eye(len(shares), dtype=np.float32) - shares, np.zeros_like(shares)])[batches]
