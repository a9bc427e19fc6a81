"""Building blocks."""

from torch import nn


def activation(width: int, *, paper: bool) -> nn.Module:
    """Return the paper's batch-normalised leaky ReLU, or a SiLU."""
    return nn.Sequential(nn.BatchNorm1d(width), nn.LeakyReLU()) if paper else nn.SiLU()


def hidden_layer(n_input: int, width: int, *, paper: bool) -> nn.Module:
    """Return a linear map and its activation."""
    return nn.Sequential(nn.Linear(n_input, width), activation(width, paper=paper))
