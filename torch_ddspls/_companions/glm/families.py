"""The four response families: their links, deviances and linearization."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import listing
from ..._inputs.options import check_choice
from ..._numerics.leading import eigh
from ..._numerics.moments import column_moments, safe_divide
from .algebra import weighted_cross

FamilyOption: TypeAlias = str | Sequence[str] | Mapping[str, str]
FAMILIES = ("gaussian", "bernoulli", "binomial", "poisson")
LOGIT = ("bernoulli", "binomial")

#: No expected count of events, or of failures, falls below this while fitting. It is what keeps
#: separable classes finite. A bound on the count, not on the rate, suits any unit of exposure.
MIN_COUNT = 1e-5
_NEAR = 5.0  # on the scale of the link, how close to that bound counts as at it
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
        if absent := [name for name in names if name not in family]:
            raise ValueError(f"family has no entry for these columns of Y: {listing(absent)}.")
        return [str(family[name]) for name in names]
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


def unit_loss(
    y: Tensor, size: Tensor, eta: Tensor, families: Sequence[str], loss: str = "deviance"
) -> Tensor:
    """The deviance or squared Pearson residual (n, q). `size` holds trials, exposures or 1."""
    logit, gaussian = among(families, LOGIT, y), among(families, ["gaussian"], y)
    limit = math.sqrt(torch.finfo(y.dtype).max) * MIN_COUNT**2
    events = (size * torch.where(logit, eta.sigmoid(), eta.exp())).clamp(MIN_COUNT, limit)
    failures = (size * (-eta).sigmoid()).clamp_min(MIN_COUNT)
    if loss == "pearson":
        counts = (y - events).square() / (events * torch.where(logit, failures / size, 1.0))
    else:
        rest = torch.where(logit, torch.xlogy(size - y, (size - y) / failures), events - y)
        counts = 2 * (torch.xlogy(y, y / events) + rest).clamp_min(0)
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


class Working:
    """The responses as a fit sees them, one to a row: (q, n).

    The linear predictor in the user's units is `centre + scale * eta`. That standardizes a
    Gaussian response, and turns a constant one of any family into a Gaussian row of zeros.
    """

    def __init__(self, y: Tensor, size: Tensor, weights: Tensor, families: Sequence[str]) -> None:
        rate = column_moments(y / size, weights, ddof=0)
        gaussian = among(families, ["gaussian"], y)
        self.centre = null_predictor(y, size, weights, families)
        self.scale = torch.where(gaussian, rate.scale, 1.0)
        self.varies, self.weights = rate.varies, weights
        self.logit = (among(families, LOGIT, y) & rate.varies)[:, None]
        self.poisson = (among(families, ["poisson"], y) & rate.varies)[:, None]
        self.linear = ~(self.logit | self.poisson)
        self.any_logit, self.any_poisson = bool(self.logit.any()), bool(self.poisson.any())
        self.any_linear = bool(self.linear.any())

        y, size, standard = (part.T.contiguous() for part in (y, size, rate.standardized()))
        self.target = torch.where(self.linear, standard, torch.where(self.logit, y / size, y))
        self.prior = torch.where(self.logit, size, 1.0) * weights
        self.offset = self.centre[:, None] + size.log() * self.poisson
        reach = size.log() - math.log(MIN_COUNT)
        top = torch.where(self.logit, reach, (y.amax(1, keepdim=True) / MIN_COUNT).log())
        bottom = torch.where(self.logit, -reach, math.log(MIN_COUNT))
        self.low = (bottom - self.offset).masked_fill(self.linear, -math.inf)
        self.high = (top - self.offset).masked_fill(self.linear, math.inf)
        #: The furthest that one iteration moves a row's point of linearization.
        self.stride = torch.full_like(top[:, :1], 3.0).masked_fill(self.linear, math.inf)

    def clip(self, eta: Tensor) -> Tensor:
        return eta.clamp(self.low, self.high)

    def linearize(self, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor]:
        """The working responses z and their inverse variances w, (q, n), at a clipped `eta`."""
        z, w = self.target, self.prior / dispersion[:, None]
        link = eta + self.offset
        if self.any_poisson:
            mean = link.exp()
            z = torch.where(self.poisson, eta + self.target / mean - 1, z)
            w = torch.where(self.poisson, self.prior * mean, w)
        if self.any_logit:
            yes, no = link.sigmoid(), (-link).sigmoid()  # 1 − yes would cancel
            z = torch.where(self.logit, eta + self.target / yes - (1 - self.target) / no, z)
            w = torch.where(self.logit, self.prior * yes * no, w)
        return z, w

    def separated(self, eta: Tensor, basis: Tensor) -> Tensor:
        """Which responses (q,) owe the size of some coefficient to `MIN_COUNT`.

        Of classes, most rows are at that bound, or some are and no row is misclassified. Of any
        family, the rows away from the bound leave a direction of `basis` (n, b) undetermined.
        """
        certain = self.logit & ((eta <= self.low) | (eta >= self.high))
        right = self.target == (eta + self.offset > 0).to(eta.dtype)
        classes = (2 * certain.sum(1) > eta.shape[1]) | (certain.any(1) & right.all(1))
        away = (eta > self.low + _NEAR) & (eta < self.high - _NEAR)
        values = eigh(weighted_cross(away * self.weights, basis, basis))[0]
        return classes | (values[:, 0] <= 100 * torch.finfo(eta.dtype).eps * values[:, -1])
