"""The `Sample` that has only the moments of a stream, and some of its rows."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._inputs.splits.resampling import bootstrap_counts
from ...._inputs.training import TrainingData
from ...._numerics.gram import GRAM_NOISE, GramDeflation
from ...._numerics.moments import common_divisor, safe_divide
from ...._results.components import ComponentFit
from ...._results.latent import TrainingMoments
from ...fit import add_components, add_ridge
from ...search.thresholds import Rules
from ...streams.stream import Stream
from ..rows.sweep import Path
from .operators import Buckets
from .sweep import Chunk, MomentSource, resample_elements


def bytes_needed(width: int, n_buckets: int, dtype: torch.dtype, sharded: bool) -> int:
    """For a fit from the moments of `width` columns of X and Y. Shards are joined in a copy."""
    held = n_buckets * (8 * (1 + sharded) + dtype.itemsize) + 3 * 8
    return (width + 1) ** 2 * held + 2 * resample_elements(width + 1) * dtype.itemsize


class AllMoments:
    """The rows of a stream so far. A result keeps the scores of `data`, or else of its sample."""

    def __init__(self, stream: Stream, data: TrainingData | None = None) -> None:
        held, kept, like = stream.flush().buckets, stream.kept, stream.like
        self.data, self.like = data or stream.sampled(), like
        self.error_weights = kept.decayed_weights
        self.error_groups = kept.buckets if stream.layout.has_groups else None  # of whole groups
        self.unit: float | None = None
        self._p = stream.layout.n_features
        weights = held.weight.tolist()
        used = kept.buckets.new_tensor([k for k in stream.assigner.order() if weights[k] > 0])
        products, self._mean, self._sd = held.standardized(used.to(like.device), like.dtype)
        self._scale = torch.where(self._sd > 0, self._sd, 1.0)
        places = used.new_zeros(len(weights)).index_copy_(
            0, used, torch.arange(len(used), device="cpu")
        )
        rows = pad(safe_divide(kept.values - self._mean, self._sd), (1, 0), value=1)
        self._kept = rows, places[kept.buckets].to(like.device)
        self._n_rows, self._total = stream.assigner.n_rows, float(products[:, 0, 0].sum())
        self._products, self._held_bytes = products, held.scatter.nbytes + products.nbytes
        self._begin(None)

    def _begin(self, x_inv_std: Tensor | None) -> None:
        n, q = max(2, round(self._total)), len(self._mean) - self._p
        self._buckets = Buckets(self._products, min(n, self._n_rows), q, x_inv_std, self._kept)
        self._start = Chunk.start(self._buckets, self._buckets.whole).state
        self._last: tuple[Path, GramDeflation] = ((), self._start)

    def unscaled(self) -> "AllMoments":
        other, sd = copy.copy(self), self._sd[: self._p]
        other.unit = float(common_divisor(sd))
        other._scale = torch.cat([torch.where(sd > 0, other.unit, 1.0), self._scale[self._p :]])
        other._begin(sd / other.unit)
        return other

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        units = len(self._products)
        strata = None
        if self.data.classes:  # a bucket counts in its heaviest class
            sums, y = self._products[:, 0], slice(self._p, None)
            members = sums[:, 1:][:, y] * self._sd[y] + sums[:, :1] * self._mean[y]
            strata = (members >= members.amax(1, keepdim=True) * (1 - 1e-5)).byte().argmax(1).cpu()
            strata = strata if len(strata.unique()) < units else None
        return bootstrap_counts(units, count, generator, strata=strata)

    def pruning_source(self) -> Buckets:
        return self._buckets

    def _state(self, path: Path) -> GramDeflation:
        done, state = self._last
        if path[: len(done)] != done:
            done, state = (), self._start
        self._last = (path, add_components(state, path[len(done) :]))
        return self._last[1]

    def builds(self, path: Path) -> bool:
        return bool(self._state(path).built[0, -1])

    def _limits(self, path: Path, with_floor: bool) -> list[float]:
        """As for rows, but θ = var(x)·var(y) + M², its Gaussian value: no fourth moment is kept."""
        state = self._state(path)
        M, variances, varies = state.covariance[0], state.variances[0], self._sd > 0
        if not with_floor:
            return [float(M.abs().max()), 0.0]
        x = self._buckets.variances - variances @ state.x_loadings[0].square()
        y = varies[self._p :] * 1.0 - variances @ state.y_loadings[0].square()
        theta = torch.addr(M.square(), y.clamp_min(0), x.clamp_min(0))
        p, q = varies[: self._p].sum(), varies[self._p :].sum()
        level = torch.maximum(p, q).clamp_min(1).to(M.dtype).log() / self._total
        floor = theta.sqrt_().sum() * level.sqrt() / (p * q).clamp_min(1)
        return torch.stack([M.abs().max(), floor]).tolist()

    def source(
        self, counts: Tensor, n_thresholds: int, rules: Rules, max_memory: int
    ) -> MomentSource:
        available = (max_memory - self._held_bytes) // self.like.element_size()
        return MomentSource(self._limits, self._buckets, counts, available)

    def fit(self, path: Path, ridge: float, columns: Tensor | None = None) -> ComponentFit:
        p, start = self._p, self._start
        if columns is None:
            state = self._state(path)
            U, W = torch.cat([start.rotations, *state.x_weights], 1)[0], state.rotations[0]
        else:
            gram = start.gram[:, columns[:, None], columns]
            state = add_components(GramDeflation.start(gram, start.covariance[..., columns]), path)
            U, W = (
                start.gram.new_zeros(len(path), p).index_copy_(1, columns, own[0])
                for own in (
                    torch.cat([state.rotations[:, :0], *state.x_weights], 1),
                    state.rotations,
                )
            )
        state = add_ridge(state, ridge)
        X = self._kept[0][:, self._buckets.x] * self._buckets.inv_std[self._buckets.x]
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

    def spread(self, fit: ComponentFit) -> TrainingMoments:
        gram, W, p = self._start.gram[0], fit.x_rotations, self._p
        variances = ((gram @ W) * W).sum(0)
        left = gram.diagonal() - fit.x_loadings.square() @ variances
        rounding = GRAM_NOISE * torch.finfo(left.dtype).eps * gram.diagonal()
        return TrainingMoments(
            n_rows=self._n_rows,
            total=self._total,
            score_variance=variances,
            y_covariance=self._start.covariance[0] @ W,
            y_variance=(self._sd[p:] > 0).to(left.dtype),
            residual_variance=left * (left > rounding),
        )
