"""The responses as a fit sees them: their linearization, and the remedy for separation.

A component is sought on the responses as linearized at its own fit. As classes move apart, the
weights of the rows vanish, and with them the explained sum of squares E. The gradient of log E is
that of the likelihood over E, so fit outweighs structure more at every step, until the component
is whichever direction of X separates the sample. With few rows for each column, some direction
does. Pseudo-observations keep the weights from vanishing, and give the likelihood a maximum.
"""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.leading import eigh
from ..._numerics.moments import column_moments, safe_divide
from .algebra import weighted_cross
from .families import LOGIT, MIN_COUNT, among, null_predictor

_NEAR = 5.0  # on the scale of the link, a distance that makes a row all but certain
#: A slope, for one standard deviation, with a larger standard error than this is not determined:
#: it is the scale of the usual weakly informative prior.
_VAGUE = 2.5
#: The information that pseudo-observations hold for each dimension of X: half a toss of a coin.
_PSEUDO_INFORMATION = 1 / 8
_SORTED = 0.995  # the area under the ROC curve from which classes count as separated


class Runaway(Exception):
    """Ends an iteration in which X separates the responses `which` (q,)."""

    def __init__(self, which: Tensor) -> None:
        self.which = which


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
        self.rest = (size - y) / size  # the share of failures; 1 − target would cancel
        self.prior = torch.where(self.logit, size, 1.0) * weights
        self.offset = self.centre[:, None] + size.log() * self.poisson
        reach = size.log() - math.log(MIN_COUNT)
        top = torch.where(self.logit, reach, (y.amax(1, keepdim=True) / MIN_COUNT).log())
        bottom = torch.where(self.logit, -reach, math.log(MIN_COUNT))
        self.low = (bottom - self.offset).masked_fill(self.linear, -math.inf)
        self.high = (top - self.offset).masked_fill(self.linear, math.inf)
        #: The furthest that one iteration moves a row's point of linearization.
        self.stride = torch.full_like(top[:, :1], 3.0).masked_fill(self.linear, math.inf)
        #: Which responses (q,) have pseudo-observations.
        self.steadied = torch.zeros_like(self.varies)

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
            z = torch.where(self.logit, eta + self.target / yes - self.rest / no, z)
            w = torch.where(self.logit, self.prior * yes * no, w)
        return z, w

    def watch(self, eta: Tensor, from_x: Tensor) -> None:
        """Raise `Runaway` if X takes most rows far out, and the data do not determine how far.

        `from_x` (q, n) is the part of `eta` that comes from X. A response is steadied only once.
        """
        if not bool((watched := ~self.linear[:, 0] & ~self.steadied).any()):
            return
        shares, clipped = self.weights / self.weights.sum(), self.clip(eta)
        w = self.linearize(clipped, torch.ones_like(self.scale))[1] * (clipped == eta)
        centre = safe_divide((w * from_x).sum(1), w.sum(1))[:, None]
        information = safe_divide((w * (from_x - centre).square()).sum(1), from_x.square() @ shares)
        # Rare events lie at one end of `from_x`, so distances count from where the weights are.
        far = (((from_x - centre).abs() > _NEAR) * shares).sum(1) > 0.5
        if bool((which := watched & far & (information < _VAGUE**-2)).any()):
            raise Runaway(which)

    def steady(self, which: Tensor, eta: Tensor, rank: int) -> "Working":
        """A copy in which the responses `which` (q,) have pseudo-observations, for X of this rank.

        Each row gains a copy of small weight, which observes its mean at `eta`, the fit without X.
        So covariates and groups are drawn to their own estimates, and only X is drawn to 0.
        """
        eta, new, rows = self.clip(eta), copy.copy(self), which[:, None]
        information = self.linearize(eta, torch.ones_like(self.scale))[1].sum(1, keepdim=True)
        gain = torch.where(rows, _PSEUDO_INFORMATION * rank / information, 0.0)
        link, share = eta + self.offset, gain / (1 + gain)
        mean = torch.where(self.logit, link.sigmoid(), link.exp())
        new.target = torch.where(rows, self.target.lerp(mean, share), self.target)
        new.rest = self.rest.lerp((-link).sigmoid(), share)
        new.prior, new.steadied = self.prior * (1 + gain), self.steadied | which
        return new

    def sorted_by(self, k: int, scores: Tensor) -> bool:
        """Whether some row of `scores` (m, n) puts the events of response k above the others."""
        if self.logit[k]:
            events, others = self.prior[k] * self.target[k], self.prior[k] * self.rest[k]
        else:
            events, others = (self.weights * ((self.target[k] > 0) == side) for side in (1, 0))
        ordered, order = (scores := scores.contiguous()).sort(1)
        below = pad(safe_divide(others, others.sum())[order].cumsum(1), (1, 0))
        areas = below.gather(1, torch.searchsorted(ordered, scores)) @ (events / events.sum())
        return bool(areas.max() >= _SORTED)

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
