"""A fit as a plain `nn.Linear`."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._inputs.options import check_flag
from .._results.linear import ScoreResult


class KeepZeros(nn.Module):
    """A parametrization that holds the unselected entries of a weight at zero."""

    mask: Tensor

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.register_buffer("mask", weight != 0)

    def forward(self, weight: Tensor) -> Tensor:
        return weight * self.mask


def make_linear(weight: Tensor, bias: Tensor, keep_zeros: bool) -> nn.Linear:
    """A trainable layer with its own copy of `weight` (out, in) and `bias` (out,)."""
    with torch.inference_mode(False):
        layer = nn.Linear(1, 1, device="meta")  # draws no random numbers
        layer.out_features, layer.in_features = weight.shape
        layer.weight = nn.Parameter(weight.detach().clone(memory_format=torch.contiguous_format))
        layer.bias = nn.Parameter(bias.detach().clone())
        if check_flag("keep_zeros", keep_zeros):
            parametrize.register_parametrization(layer, "weight", KeepZeros(layer.weight))
    return layer


def score_layer(fit: ScoreResult, keep_zeros: bool) -> nn.Linear:
    """A trainable layer from raw X to the scores."""
    weight = fit.rotations().T / fit.x_scale_
    return make_linear(weight, -(weight * fit.x_mean_).sum(1), keep_zeros)
