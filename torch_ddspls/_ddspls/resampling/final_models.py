"""The models of all splits on a chosen number of columns, as components and their summary."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._numerics.moments import safe_divide
from ..._results.components import ComponentFit
from ..q2 import statistics_of_gains
from .accumulator import ResampleModels, ResampleSummary, ResampleSums
from .averaged_fits import AveragedFits, Splits
from .directions import Components
from .scores import take


class FinalModels:
    """The projections of `fits` on `size` columns, with `n_components` if that is given."""

    def __init__(self, fits: AveragedFits, size: int, n_components: int | None) -> None:
        self._fits, self._size, self._n_components = fits, size, n_components
        self._n_predictive = self._n_built = 0

    def _principal(self, splits: Splits, part: slice) -> Components:
        """All components that predict, by their importance."""
        projection = self._fits.projection(splits, part)
        coef = projection.coefficients(self._size)
        return Components.of(projection.space, coef, projection.basis)

    def _components(self, splits: Splits, part: slice) -> Components:
        space = self._fits.space(splits)
        if not self._size:
            return Components.none(space)
        splits.components = splits.components or self._principal(splits, part)
        if not self._n_predictive:
            return splits.components
        found = splits.components.first(self._n_predictive)
        if self._n_predictive < (self._n_components or 0):
            subset = self._fits.leading(splits, part).subset(self._size)
            found = replace(found, weights=subset.of(found.weights))
            found = found.extended(subset.space, self._n_components or 0)
            found = replace(found, weights=subset.widened(found.weights))
        return found

    def fit(self, negligible: float) -> ComponentFit:
        """The model of the whole sample.

        Unless `n_components` is given, the last components go if their predictions together have
        less than the variance `negligible`.
        """
        fits, space, empty = self._fits, self._fits.whole, self._fits.data.fit((), 0)
        variances = fits.of_whole(
            lambda s, part: self._components(s, part).variances(fits.space(s))
        )
        if not variances.any():
            self._size = 0
            return empty
        is_needed = variances.flip(0).cumsum(0) > (0 if self._n_components else negligible)
        self._n_predictive = max(1, int(is_needed.sum()))

        def parameters(splits: Splits, part: slice) -> Tensor:
            found = self._components(splits, part)
            return torch.cat([found.weights, found.y_loadings], 3)

        both = fits.of_whole(parameters)
        both = both[both.any(1)].to(space.y.device)
        U, C = both.tensor_split([len(empty.x_mean)], 1)
        scores, self._n_built = space.combine(U[None, None]), len(U)
        loadings = safe_divide(space.with_x(scores), space.paired(scores, scores)[..., None])
        return replace(
            empty,
            x_weights=U.T,
            x_rotations=U.T.clone(),
            y_weights=safe_divide(C, C.norm(dim=1, keepdim=True)).T,
            x_loadings=loadings[0, 0].T,
            y_loadings=C.T,
            x_scores=space.rows(scores)[0, 0].T,
            built=U.any(1),
        )

    def summary(self, fit: ComponentFit) -> ResampleSummary:
        """That of the folds' models, beside the `fit`. R² and Q² pool the errors of all folds."""
        fits, like = self._fits, self._fits.data.like
        numbers = fits.own(torch.arange(len(fits.totals), device="cpu"))  # the whole sample is 0

        def components(splits: Splits, part: slice) -> Components:
            return self._components(splits, part).first(self._n_built)

        def models(splits: Splits, part: slice) -> ResampleModels:
            space, found = fits.space(splits), components(splits, part)
            U, C = found.weights[:, 0], found.y_loadings[:, 0]
            columns = U.new_zeros(len(U), 0, dtype=torch.int64)
            if self._size:
                columns = fits.leading(splits, part).order[:, 0, : self._size]
            U = take(U, columns[:, None], 2)
            coef = (C.mT @ U).mul_(splits.batch.x_ratio(columns)[:, None])
            errors = space.rows(space.y - found.y_loadings.mT @ found.scores)[:, 0]
            own = slice(0 if numbers[part][0] else 1, None)
            left_out = splits.batch.left_out[own]
            return ResampleModels(
                columns[own], U[own], C[own], coef[own], errors[own], left_out, None
            )

        errors = fits.collect(lambda s, part: components(s, part).errors(fits.space(s)))[1:]
        sums = ResampleSums(fit, with_scores=False, with_errors=False, spare=2**22)
        both = torch.from_numpy(np.concatenate([errors.sum(0)[None], errors]))
        r2, _, q2, own, _ = statistics_of_gains(-both.diff(), both[..., :1], both[..., :-1])
        spread = q2[1:].std(0) if len(q2) > 2 and q2.numel() else torch.zeros_like(q2[0])
        scores = torch.stack([r2[0], q2[0], own[0], spread]).to(like.dtype).to(like.device)
        return replace(fits.summarize(models, sums), scores=scores)
