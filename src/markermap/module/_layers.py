"""Building blocks."""

from torch import nn


def activation(width: int, *, normalize: bool) -> nn.Module:
    """Return a leaky ReLU, after batch normalisation if asked."""
    return nn.Sequential(nn.BatchNorm1d(width), nn.LeakyReLU()) if normalize else nn.LeakyReLU()


def hidden_layer(n_input: int, width: int, *, normalize: bool) -> nn.Module:
    """Return a linear map and its activation."""
    return nn.Sequential(nn.Linear(n_input, width), activation(width, normalize=normalize))
