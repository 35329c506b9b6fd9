"""The `Dataset` that has only the moments of a stream's buckets, and a sample of its rows."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._inputs.splits.resampling import Sampler, draw_counts
from ...._inputs.training import TrainingData
from ...._numerics.gram import GRAM_NOISE, GramDeflation
from ...._numerics.moments import common_divisor, safe_divide
from ...._results.components import ComponentFit
from ...._results.latent import TrainingMoments
from ...fit import Path, PathCache, add_components, add_ridge
from ...streams.stream import Stream
from ..interface import Dataset, SweepOptions
from ..scheduler import Resamples
from .operators import GramBatch, GramMatrices
from .sweep import GramThresholdFits, resample_elements


def bytes_needed(width: int, n_buckets: int, dtype: torch.dtype, sharded: bool) -> int:
    """The memory for the moments of `width` columns of X and Y. Shards are joined in a copy."""
    held = n_buckets * (8 * (1 + sharded) + dtype.itemsize) + 3 * 8
    return (width + 1) ** 2 * held + 2 * resample_elements(width + 1) * dtype.itemsize


class GramData(Dataset[GramDeflation]):
    """The rows of a stream so far. `training` has them all, if they are in memory."""

    def __init__(self, stream: Stream, training: TrainingData | None = None) -> None:
        moments, sample, like = stream.flush().buckets, stream.sample, stream.like
        self.training, self.like, self.unit = training or stream.sampled(), like, None
        self.error_weights = sample.decayed_weights
        self.error_groups = sample.buckets if stream.layout.has_groups else None  # of whole groups
        self._p, self.n_responses = stream.layout.n_features, stream.layout.n_targets
        self.error_y, weights = sample.values[:, self._p :], moments.weight.tolist()
        used = sample.buckets.new_tensor([k for k in stream.assigner.order() if weights[k] > 0])
        products, self._mean, self._sd = moments.standardized(used.to(like.device), like.dtype)
        self._scale = torch.where(self._sd > 0, self._sd, 1.0)
        places = used.new_zeros(len(weights))
        places[used] = torch.arange(len(used), device="cpu")
        rows = pad(safe_divide(sample.values - self._mean, self._sd), (1, 0), value=1)
        self._sample = rows, places[sample.buckets].to(like.device)
        self._n_seen, self._total = stream.assigner.n_rows, float(products[:, 0, 0].sum())
        self.n_rows = min(max(2, round(self._total)), self._n_seen)
        self._products, self._held_bytes = products, moments.scatter.nbytes + products.nbytes
        self.whole = products.new_ones(1, len(products))
        self._standardize(None)

    @property
    def sd(self) -> Tensor:
        """The standard deviations (p + q,) of X and Y over all rows; 0 for a constant column."""
        return self._sd

    def _standardize(self, x_inv_std: Tensor | None) -> None:
        self._grams = grams = GramMatrices(self._products, self._p, self._sample, x_inv_std)
        self.varies, self.variances = grams.inv_std[grams.x] > 0, grams.variances
        self.states = PathCache(self.batch(self.whole, 0).start()[0])

    def unscaled(self) -> "GramData":
        other, sd = copy.copy(self), self._sd[: self._p]
        other.unit = float(common_divisor(sd))
        other._scale = torch.cat([torch.where(sd > 0, other.unit, 1.0), self._scale[self._p :]])
        other._standardize(sd / other.unit)
        return other

    def draw(self, count: int, generator: torch.Generator, sampler: Sampler) -> Tensor:
        units = len(self._products)
        strata = None
        if self.training.classes:  # a bucket counts in its heaviest class
            sums, y = self._products[:, 0], slice(self._p, None)
            members = sums[:, 1:][:, y] * self._sd[y] + sums[:, :1] * self._mean[y]
            strata = (members >= members.amax(1, keepdim=True) * (1 - 1e-5)).byte().argmax(1).cpu()
            strata = strata if len(strata.unique()) < units else None
        return draw_counts(units, count, generator, sampler, strata=strata)

    def limits(self, path: Path, with_floor: bool, tile: int) -> list[float]:
        # The floor takes θ = var(x)·var(y) + M², its Gaussian value: no fourth moment is kept.
        state = self.states.after(path)
        M, variances, varies = state.covariance[0], state.variances[0], self._sd > 0
        if not with_floor:
            return [float(M.abs().max()), 0.0]
        x = self.variances - variances @ state.x_loadings[0].square()
        y = varies[self._p :] * 1.0 - variances @ state.y_loadings[0].square()
        theta = torch.addr(M.square(), y.clamp_min(0), x.clamp_min(0))
        p, q = varies[: self._p].sum(), varies[self._p :].sum()
        level = torch.maximum(p, q).clamp_min(1).to(M.dtype).log() / self._total
        floor = theta.sqrt_().sum() * level.sqrt() / (p * q).clamp_min(1)
        return torch.stack([M.abs().max(), floor]).tolist()

    def threshold_cost(self) -> float:
        p, q = self._p, self.n_responses  # each threshold squares all of S, without screening
        return p * (q * (1 + min(p, q) / 27) + p / 80)

    def threshold_fits(self, resamples: Resamples, options: SweepOptions) -> GramThresholdFits:
        available = (resamples.max_memory - self._held_bytes) // self.like.element_size()
        return GramThresholdFits(self, resamples, self._grams, available)

    def batch(self, counts: Tensor, spare: int) -> GramBatch:
        return GramBatch(self._grams, counts, spare)

    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        m, own = self._products.shape[1], 1 + size + self.n_responses
        return m * (m + own + 8) + 3 * own * own, size

    def score_footprint(self) -> tuple[int, int, int]:
        m = self._products.shape[1]
        return 3 * m, 7 * m * m, self._p

    def ridge_costs(self, size: int) -> tuple[float, float, float]:
        return 2.0 * self._p**2, len(self._products) * self._p**2 / 2 + size**3 / 16, size

    def fit(self, path: Path, ridge: float, columns: Tensor | None = None) -> ComponentFit:
        p, start, x = self._p, self.states.start, self._grams.x
        if columns is None:
            state = self.states.after(path)
        else:
            gram = start.gram[:, columns[:, None], columns]
            state = add_components(GramDeflation.start(gram, start.covariance[..., columns]), path)
        U, W = torch.cat([state.rotations[:, :0], *state.x_weights], 1)[0], state.rotations[0]
        if columns is not None:
            U, W = (own.new_zeros(len(path), p).index_copy_(1, columns, own) for own in (U, W))
        state, X = add_ridge(state, ridge), self._sample[0][:, x] * self._grams.inv_std[x]
        return ComponentFit(
            x_mean=self._mean[:p],
            x_scale=self._scale[:p],
            y_mean=self._mean[p:],
            y_scale=self._scale[p:],
            x_weights=U.T,
            y_weights=torch.cat([state.y_loadings[:, :0], *state.y_weights], 1)[0].T,
            x_loadings=safe_divide(start.gram[0] @ W.T, state.variances),
            y_loadings=state.y_loadings[0].T,
            x_rotations=W.T,
            x_scores=X @ W.T,
            built=state.built[0],
        )

    def training_moments(self, fit: ComponentFit) -> TrainingMoments:
        gram, W, p = self.states.start.gram[0], fit.x_rotations, self._p
        variances = ((gram @ W) * W).sum(0)
        left = gram.diagonal() - fit.x_loadings.square() @ variances
        rounding = GRAM_NOISE * torch.finfo(left.dtype).eps * gram.diagonal()
        return TrainingMoments(
            n_rows=self._n_seen,
            total=self._total,
            score_variance=variances,
            y_covariance=self.states.start.covariance[0] @ W,
            y_variance=(self._sd[p:] > 0).to(left.dtype),
            residual_variance=left * (left > rounding),
        )
