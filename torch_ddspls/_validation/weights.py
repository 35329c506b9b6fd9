"""What a permutation does with `sample_weight`, which may depend on Y, on X, or on both."""

import math

import torch
from torch import Tensor

from .data import ValidationData

_BAND = math.log(2)  # the weights of a band differ by at most this factor, if it has enough units
_BAND_UNITS = 6  # the least mean number of rows, or of groups, in a band
_LEAST_Z = 2.0  # standard errors, by which the weights must fall with the distances


def _less_y(data: ValidationData, logs: Tensor, rows: list[int]) -> Tensor:
    """The part of the log weights (m,) of these `rows` that their Y does not explain."""
    y, logs = data.observed[rows].nan_to_num().cpu(), logs.cpu()
    levels, codes = y.unique(dim=0, return_inverse=True)
    if 2 * len(levels) <= len(rows):
        means: Tensor = codes.bincount(logs) / codes.bincount()
        return logs - means[codes].to(logs)
    # Neighbours in a continuous Y differ by twice the variance, unless the weights follow it.
    steps = logs[y.argsort(0)].diff(dim=0).square().mean(0).min()
    return logs * (steps > logs.var() / 2)


def group_weights(data: ValidationData, units: list[list[int]]) -> Tensor:
    """The factor (n,) of each row's weight that goes with the Y of its group.

    It is the group's mean weight. But if the totals of groups with the same Y are more alike than
    their means, the weights make up for the sizes of the groups, and it is the total.
    """
    weights, firsts = data.training.row_weights, [unit[0] for unit in units]
    totals = torch.stack([weights[unit].sum() for unit in units])
    means = totals / totals.new_tensor([len(unit) for unit in units])
    chosen = min(means, totals, key=lambda own: float(_less_y(data, own.log(), firsts).var()))
    factors = torch.ones_like(weights)
    for unit, factor in zip(units, chosen, strict=True):
        factors[unit] = factor
    return factors


def log_distances(data: ValidationData) -> Tensor:
    """The logarithm (n,) of each row's mean square in standardized X."""
    X = data.training.x.values
    squares = (X - X.nanmean(0)).div_(X.nan_to_num().abs().amax(0)).square_()
    squares = (squares / squares.nanmean(0)).nanmean(1)  # constant columns are NaN
    return squares.nan_to_num(1).clamp_min(1e-6).log()


def weight_bands(
    data: ValidationData, weights: Tensor, distances: Tensor, units: list[list[int]]
) -> list[int]:
    """The band of each of the `units`, by what Y does not explain of the `weights` (n,).

    Where noisy rows of X, of large `distances` (n,), have low weights, a permutation that gave them
    high ones would score too low. Elsewhere all units are in one band.
    """
    if len(units) < 2 * _BAND_UNITS:
        return [0] * len(units)
    rows = torch.stack([weights, distances], 1).cpu()
    means, distances = torch.stack([rows[unit].mean(0) for unit in units]).T
    logs = _less_y(data, means.log(), [unit[0] for unit in units])
    logs = logs - logs.min()
    span, correlation = (
        float(logs.max()),
        float(torch.stack([logs, distances]).double().corrcoef()[0, 1]),
    )
    if not (span > _BAND and correlation * len(units) ** 0.5 < -_LEAST_Z):
        return [0] * len(units)
    count = min(math.ceil(span / _BAND), len(units) // _BAND_UNITS)
    return [min(int(count * value / span), count - 1) for value in logs.tolist()]
