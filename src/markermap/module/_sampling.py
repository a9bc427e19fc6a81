"""Differentiable ways to draw k of d genes."""

import torch
from torch import Tensor

_TINY = torch.finfo(torch.float32).tiny


def gumbel_like(tensor: Tensor) -> Tensor:
    """Draw standard Gumbel noise."""
    return torch.rand_like(tensor).clamp_min_(_TINY).log_().neg_().log_().neg_()


def relaxed_top_k(keys: Tensor, k: int, temperature: float) -> Tensor:
    """Sum k softmaxes in sequence, each discounting what the last one took (Xie and Ermon 2019)."""
    mask = torch.zeros_like(keys)
    for _ in range(k):
        taken = torch.softmax(keys / temperature, dim=-1)
        mask = mask + taken
        keys = keys + torch.log((1 - taken).clamp_min(_TINY))
    return mask


def threshold_top_k(keys: Tensor, k: int, temperature: float) -> Tensor:
    """Mark the k largest keys, with the gradient of a sigmoid about the cut. The cost does not grow with k."""
    largest = keys.detach().topk(k + 1, dim=-1, sorted=False).values
    cut = largest.topk(2, dim=-1, largest=False).values
    soft = torch.sigmoid((keys.detach() - cut.mean(dim=-1, keepdim=True)) / temperature)
    slope = soft * (1 - soft) / temperature
    rise = slope * (keys - keys.detach())
    # The cut moves with the keys, so that one gene gains only what others lose. With a fixed cut every useful
    # gene would climb, and Adam would favour those with the steadiest gradient rather than the largest.
    cut_rise = rise.sum(dim=-1, keepdim=True) / slope.sum(dim=-1, keepdim=True).clamp_min(1e-6)
    return (keys > cut[..., :1]) + rise - slope * cut_rise
