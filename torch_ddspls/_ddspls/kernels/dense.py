"""The dense sweep strategy: threshold M for each λ, on the part of it that survives.

Sorted by their largest entry, the rows and columns of M that pass a threshold are a prefix. While
a stack of thresholded matrices S is in cache, it gives the left singular vectors v, then u = S'v,
and the scores from one dense product with the columns of X that any resample uses. The few
matrices whose v has not converged are done again at the end.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from . import eigen
from .accuracy import Accuracy
from .budget import SORT_RESPONSES_ABOVE, Budget
from .products import left_multiplier
from .screening import ActiveSets, Scores
from .submatrices import ActiveSubmatrices, MatrixStack, Pairs
from .workspace import Workspace

_RANDOM_SHARE = 0.25  # the pseudo-random part of a start from a neighbouring threshold's vector
_INFLATION = 200  # the factor on an error near a vector that changes by a right angle
_NEIGHBOURS = 2  # the thresholds on either side that count as near
_LARGE_CHANGE = 0.3  # in a vector, as 1 − cosine, beside which only a bound on the error counts


def _error_inflation(vectors: Tensor, errors: Tensor) -> Tensor:
    """By how much (b, L) Lanczos steps may understate the errors of `vectors` (b, L, rows).

    They can miss an eigenvalue that nearly ties with the one they find. Where two such cross, the
    vector changes direction between two thresholds, which a large error may hide. The last one is
    taken to change too: the last entries to pass shrink at one rate, so they tie without crossing.
    """
    change = (vectors[:, 1:] * vectors[:, :-1]).sum(2).abs_().neg_().add_(1.0)
    change = torch.maximum(pad(change, (1, 0)), pad(change, (0, 1), value=1.0))
    possible = torch.maximum(change, errors.square().clamp_max_(_LARGE_CHANGE)).unsqueeze(1)
    near = torch.max_pool1d(possible, 2 * _NEIGHBOURS + 1, 1, _NEIGHBOURS).squeeze(1)
    return near.mul_(_INFLATION).clamp_min_(1).masked_fill_(change > _LARGE_CHANGE, 1e9)


def _of_resamples(values: Tensor, pairs: Pairs, width: int) -> Tensor:
    """The first columns of `values` (b, 1, k), as (b, 1, width) or (N, 1, width)."""
    own = values if width == values.shape[2] else values.narrow(2, 0, width)
    return own if isinstance(pairs[0], slice) else own.index_select(0, pairs[0].view(-1))


class DenseSweep:
    """Computes the weights u and the scores of a batch of resamples, by dense products."""

    def __init__(
        self, active: ActiveSets, accuracy: Accuracy, budget: Budget, workspace: Workspace
    ) -> None:
        self._accuracy, self._workspace, self._tile = accuracy, workspace, budget.tile
        self._submatrices = ActiveSubmatrices(active, accuracy, budget, workspace)
        self._q = active.screening.M.shape[1]
        self._errors = self._submatrices.M.new_zeros(active.excess.shape)  # (b, L), of v
        #: The columns of X that the weights refer to, or None for all.
        self.columns = self._submatrices.columns

    def _product(self, stack: MatrixStack, v: Tensor) -> Tensor:
        """The weights u = S'v (b, k, width) of a stack, on the first `width` of `columns`."""
        u = left_multiplier(stack.S, self._workspace)(v).view(*stack.shape, -1)
        if (places := self._submatrices.places) is None:
            return u
        width = stack.group.shared  # a column beyond it has weight 0 here
        places = _of_resamples(places, stack.pairs, u.shape[2]).clamp_max(width)
        spread = self._workspace.take("spread", u.dtype, *stack.shape, width + 1).zero_()
        return spread.scatter_(2, places.expand_as(u), u).narrow(2, 0, width)

    def _in_two_passes(self) -> Iterator[tuple[Pairs, Tensor]]:
        """Yield the `weights` for few responses: finding all v at once pays for a second pass."""
        accuracy, workspace, q = self._accuracy, self._workspace, self._q
        grams = self._errors.new_zeros(*self._errors.shape, q, q)
        for stack in self._submatrices.all_pairs():
            grams[stack.pairs] = torch.bmm(stack.S, stack.S.mT).view(*stack.shape, q, q)
        v, errors = eigen.solve(eigen.gram_vectors, grams.flatten(0, 1), accuracy, workspace)
        v, self._errors = v.reshape(grams.shape[:3]), errors.view_as(self._errors)
        for stack in self._submatrices.all_pairs():
            yield stack.pairs, self._product(stack, v[stack.pairs].flatten(0, 1))

    def _start(self, vectors: Tensor, stack: MatrixStack, attempt: int) -> Tensor:
        """Lanczos start vectors (N, rows), near the last attempt's or the lower threshold's v."""
        rows, span = stack.group.rows, stack.pairs[1]
        # S is often block diagonal, so every row needs a pseudo-random part. It differs with each
        # threshold and attempt, so that a block which one start misses shows as a change in v.
        numbers = self._workspace.start_vector(rows + vectors.shape[1] + attempt, vectors.dtype)
        start, own = numbers[attempt:].unfold(0, rows, 1)[span], vectors[..., :rows]
        if attempt:
            near, share = own[stack.pairs], self._accuracy.tolerance**0.25
        elif self._accuracy.is_rough and isinstance(span, slice) and span.start:
            near, share = own[:, span.start - 1 : span.start], _RANDOM_SHARE
        else:
            return start.expand(*stack.shape, -1).flatten(0, 1)
        return torch.add(near.nan_to_num(), start, alpha=share / rows**0.5).flatten(0, 1)

    def _in_one_pass(self) -> Iterator[tuple[Pairs, Tensor]]:
        """Yield the `weights` stack by stack, and then again where v has not converged."""
        accuracy, submatrices, errors = self._accuracy, self._submatrices, self._errors
        rows, stacks = submatrices.M.shape[1], submatrices.all_pairs()
        vectors = None
        if rows > eigen.LARGEST_GRAM:
            vectors, bounded = errors.new_zeros(*errors.shape, rows), torch.ones_like(errors).bool()
        for attempt in accuracy.attempts:
            if attempt:
                estimates = errors
                if accuracy.is_rough and vectors is not None:  # a retry may reveal a change in v
                    inflated = errors * _error_inflation(vectors, errors)
                    estimates = torch.where(bounded, errors, inflated)
                if (converged := estimates.cpu().numpy() <= accuracy.tolerance).all():
                    return
                stacks = submatrices.chosen_pairs(np.flatnonzero(~converged))
            for stack in stacks:
                uses_gram, start = eigen.uses_gram(stack.S, accuracy, attempt), None
                if vectors is not None and not uses_gram:
                    start = self._start(vectors, stack, attempt)
                v, error = eigen.left_vectors(stack.S, accuracy, attempt, self._workspace, start)
                errors[stack.pairs] = error.view(stack.shape)
                if vectors is not None:
                    bounded[stack.pairs] = uses_gram
                    vectors[..., : stack.group.rows][stack.pairs] = v.view(*stack.shape, -1)
                yield stack.pairs, self._product(stack, v)

    def weights(self) -> Iterator[tuple[Pairs, Tensor]]:
        """Yield pairs with their u on the first `columns`. A pair's later u replaces its first."""
        if self._q == 1:
            return ((s.pairs, s.S.view(*s.shape, -1)) for s in self._submatrices.all_pairs())
        has_few = self._q <= SORT_RESPONSES_ABOVE and len(self._submatrices.groups) > 1
        return self._in_two_passes() if has_few else self._in_one_pass()

    def all_weights(self) -> Tensor:
        """The weights u (b, L, k) of all resamples and thresholds, on the k `columns`."""
        found = self._errors.new_zeros(*self._errors.shape, self._submatrices.width)
        for pairs, u in self.weights():
            found.narrow(2, 0, u.shape[2])[pairs] = u
        return found

    def scores(self, columns: Tensor, inv_std: Tensor, known: Tensor | None = None) -> Scores:
        """The scores, from X's columns (p, n) and 1/sd (b, p). `known` may hold `all_weights`."""
        take, order, tile, n = self._workspace.take, self.columns, self._tile, columns.shape[1]
        raw = take("t", columns.dtype, *self._errors.shape, n)
        raw[:, groups[-1].span.stop if (groups := self._submatrices.groups) else 0 :].zero_()
        squared_norms = torch.zeros_like(self._errors)

        def copy(index: Tensor) -> Tensor:
            return torch.index_select(columns, 0, index, out=take("X", raw.dtype, len(index), n))

        if order is not None:
            inv_std = inv_std.gather(1, order.expand(len(inv_std), -1))
            if len(order) <= tile:
                columns, order = copy(order), None
        inv_std, every = inv_std.to(columns.dtype).unsqueeze(1), (slice(None), slice(None))
        for pairs, u in self.weights() if known is None else [(every, known.clone())]:
            (*shape, width), squared_norms[pairs] = u.shape, torch.linalg.vector_norm(u, dim=2)
            u = u.mul_(_of_resamples(inv_std, pairs, width)).flatten(0, 1)
            out = take("part", raw.dtype, u.shape[0], n)
            if order is None:
                torch.mm(u, columns[:width], out=out)
            else:
                for left in range(0, width, tile):
                    span = slice(left, min(width, left + tile))
                    out.addmm_(u[:, span], copy(order[span]), beta=min(left, 1))
            raw[pairs] = out.view(*shape, n)
        errors = self._errors if self._accuracy.is_rough else None
        return Scores(raw, squared_norms.mul_(squared_norms), errors)
