"""The four response families: their links and deviances."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import listing
from ..._inputs.containers import spelling
from ..._inputs.options import check_choice
from ..._numerics.moments import column_moments, safe_divide

FamilyOption: TypeAlias = str | Sequence[str] | Mapping[str, str]
FAMILIES = ("gaussian", "bernoulli", "binomial", "poisson")
LOGIT = ("bernoulli", "binomial")

#: No expected count of events, or of failures, falls below this while fitting. It is what keeps
#: separable classes finite. A bound on the count, not on the rate, suits any unit of exposure.
MIN_COUNT = 1e-5
_NODES = 60


def check_family(family: FamilyOption) -> None:
    """Require a family name, a sequence of them, or a mapping from column names to them."""
    names = family.values() if isinstance(family, Mapping) else family
    for name in [family] if isinstance(family, str) or not np.iterable(names) else names:
        check_choice("family", name, FAMILIES)


def read_families(family: FamilyOption, names: Sequence[str] | None, q: int) -> list[str]:
    """One family for each of the q responses."""
    check_family(family)
    if isinstance(family, str):
        return [str(family)] * q
    if isinstance(family, Mapping):
        if names is None:
            raise ValueError("family is a mapping, but Y has no column names. Pass a list.")
        spelled = {spelling(key): value for key, value in family.items()}  # 1 names the column "1"
        if absent := [name for name in names if spelling(name) not in spelled]:
            raise ValueError(f"family has no entry for these columns of Y: {listing(absent)}.")
        return [str(family.get(name, spelled[spelling(name)])) for name in names]
    if len(family) != q:
        raise ValueError(f"family has {len(family)} entries, but Y has {q} columns.")
    return [str(name) for name in family]


def among(families: Sequence[str], kinds: Sequence[str], like: Tensor) -> Tensor:
    """Which responses (q,) belong to one of these families."""
    return torch.tensor([family in kinds for family in families], device=like.device)


def inverse_link(eta: Tensor, families: Sequence[str], variance: Tensor | None = None) -> Tensor:
    """The mean (..., q) for one trial or unit of exposure, averaged over N(0, `variance`) noise."""
    mean = eta
    if "poisson" in families:
        poisson = among(families, ["poisson"], eta)
        exponent = eta if variance is None else eta + variance / 2
        mean = torch.where(poisson, torch.where(poisson, exponent, 0.0).exp(), mean)
    if any(family in LOGIT for family in families):
        if variance is None:
            probability = eta.sigmoid()
        else:
            nodes, shares = map(eta.new_tensor, np.polynomial.hermite_e.hermegauss(_NODES))
            spread = eta[..., None] + variance.sqrt()[..., None] * nodes
            probability = spread.sigmoid() @ (shares / shares.sum())
        mean = torch.where(among(families, LOGIT, eta), probability, mean)
    return mean


def _divergence(count: Tensor, mean: Tensor) -> Tensor:
    """The deviance of a Poisson count. Near the mean, `log1p` keeps large counts' digits."""
    excess = count - mean
    log = torch.where(excess.abs() < mean / 2, (excess / mean).log1p(), (count / mean).log())
    return 2 * (torch.where(count > 0, count * log, 0.0) - excess).clamp_min(0)


def unit_loss(
    y: Tensor, size: Tensor, eta: Tensor, families: Sequence[str], loss: str = "deviance"
) -> Tensor:
    """The deviance or squared Pearson residual (n, q). `size` holds trials, exposures or 1."""
    logit, gaussian = among(families, LOGIT, y), among(families, ["gaussian"], y)
    limit = torch.finfo(y.dtype).max ** 0.75  # leaves room for sums over rows
    events = (size * torch.where(logit, eta.sigmoid(), eta.exp())).clamp(MIN_COUNT, limit)
    failures = (size * (-eta).sigmoid()).clamp_min(MIN_COUNT)
    if loss == "pearson":
        excess = torch.where(logit & (failures < events), size - y - failures, y - events)
        counts = excess * (excess / (events * torch.where(logit, failures / size, 1.0)))
        counts = counts.clamp_max(limit)
    else:
        counts = _divergence(y, events) + torch.where(logit, _divergence(size - y, failures), 0.0)
    return torch.where(gaussian, (y - eta).square(), counts)


def null_predictor(y: Tensor, size: Tensor, weights: Tensor, families: Sequence[str]) -> Tensor:
    """The intercept (q,) of the model that has nothing else."""
    shares = weights / weights.sum()
    events, total = shares @ y, shares @ size
    failures = (shares @ (size - y)).clamp_min(MIN_COUNT)
    link = events.clamp_min(MIN_COUNT) / torch.where(among(families, LOGIT, y), failures, total)
    return torch.where(
        among(families, ["gaussian"], y), column_moments(y, weights).mean, link.log()
    )


def deviance_explained(
    y: Tensor, size: Tensor, weights: Tensor, eta: Tensor, families: Sequence[str]
) -> Tensor:
    """1 − deviance / null deviance, (q,). It is 0 for a constant response."""
    rate = column_moments(y / size, weights)
    unit = torch.where(among(families, ["gaussian"], y), rate.scale, 1.0)  # squares stay in range
    null = null_predictor(y, size, weights, families)
    left, total = (weights @ unit_loss(y / unit, size, e / unit, families) for e in (eta, null))
    return safe_divide(total - left, total * rate.varies)
