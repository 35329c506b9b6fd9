"""Ridge regression beside random effects, with its penalty chosen by GCV."""

import math

import torch
from torch import Tensor

from ..._numerics.leading import eigh

#: The log penalties that are searched, for a standardized response. Heavy weights raise the top.
_LOW, _HIGH, _STEP, _FINE = -8.0, 12.0, 0.5, 41


class Ridge:
    """Every ridge fit of `z` (m,) on `columns` (d, m), from one eigendecomposition.

    The first `n_rows` entries are residuals of the data, and the others those of the priors.
    A sum of squares below `noise` is rounding.
    """

    def __init__(self, columns: Tensor, z: Tensor, n_rows: int, noise: Tensor) -> None:
        eps, (values, self._vectors) = torch.finfo(z.dtype).eps, eigh(columns @ columns.T)
        # Beside large weights, squaring loses a column that varies only with the effects.
        if values[0] > eps**0.5 * values[-1]:
            turned = self._vectors.T @ columns
        else:
            self._vectors, roots, rows = torch.linalg.svd(columns, full_matrices=False)
            values, turned = roots.square(), roots[:, None] * rows
        # What the covariates already span leaves only rounding, and gets no coefficient.
        self._real = values > noise
        self._values = torch.where(self._real, values, 1.0)
        self._along = (turned @ z) * self._real
        self._rows, self._z = turned[:, :n_rows], z[:n_rows]
        self._leverage = self._rows.square().sum(1) * self._real

    def coef(self, penalty: float) -> Tensor:
        return self._vectors @ (self._along / (self._values + penalty))

    def freedom(self, penalty: float) -> float:
        """The degrees of freedom that the coefficients add to the fit."""
        return float((self._leverage / (self._values + penalty)).sum())

    def _risk(self, logs: Tensor, free: float, scale: float | None) -> tuple[Tensor, Tensor]:
        """The criterion at log penalties (L,), and a slope that is 0 at its minimum.

        It is GCV but for a factor or, if the noise has a known `scale`, Mallows's Cp.
        """
        penalties = logs.exp()[:, None]
        inverse = 1 / (self._values + penalties)
        residuals = self._z - (self._along * inverse) @ self._rows
        rss, left = residuals.square().sum(1), free - inverse @ self._leverage
        rates = penalties * inverse.square()
        growth = (residuals * ((self._along * rates) @ self._rows)).sum(1)
        freed = rates @ self._leverage
        if scale is not None:
            return rss - 2 * scale * left, growth - scale * freed
        slope = growth / rss.clamp_min(torch.finfo(rss.dtype).tiny) - freed / left
        # Near interpolation GCV is 0/0, so one residual degree of freedom has to remain.
        return torch.where(left >= 1, rss / left.square(), math.inf), slope.minimum(left - 1)

    def best_penalty(self, free: float, scale: float | None = None) -> float:
        """The penalty of least risk, if `free` degrees of freedom are left to X and the noise."""
        high = max(_HIGH, math.log(float(self._values.max())) + 5)
        logs = torch.arange(_LOW, high + _STEP, _STEP, dtype=self._z.dtype, device=self._z.device)
        best = len(logs) - 1 - int(self._risk(logs, free, scale)[0].flip(0).argmin())
        centre = float(logs[best])
        if best in (0, len(logs) - 1):
            return math.exp(centre)
        # The zero of the slope is exact to more digits than the place of a flat minimum.
        logs = torch.linspace(-_STEP, _STEP, _FINE, dtype=logs.dtype, device=logs.device) + centre
        slopes = self._risk(logs, free, scale)[1].tolist()
        for k in range(_FINE - 1):
            if slopes[k] < 0 <= slopes[k + 1]:
                place = k + slopes[k] / (slopes[k] - slopes[k + 1])
                return math.exp(centre - _STEP + place * 2 * _STEP / (_FINE - 1))
        return math.exp(centre)
