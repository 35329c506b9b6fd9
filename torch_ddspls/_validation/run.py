"""The loop over the folds, and the scores of their pooled predictions. Weight 0 excludes a cell."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._inputs.arrays import Data, column_names, listing
from .._inputs.labels import pick_labels
from .._inputs.options import check_random_state
from .._inputs.splits.resampling import make_generator
from .._report.tables.blocks import owners
from .._results.class_scores import classification_scores
from .._results.held_out import root_mean_square
from .._runtime.errors import warn
from .._runtime.progress import Progress
from .adapter import EstimatorAdapter, FoldResult
from .collector import WarningCollector
from .data import ValidationData
from .pooling import FoldLogits, pooled_auc
from .results import CrossValidation


class RandomSource:
    """The random numbers of a validation. Torch's global ones are touched only if needed."""

    def __init__(self, estimator: EstimatorAdapter, seed: int | torch.Generator | None) -> None:
        check_random_state(seed)
        seed = estimator.seed() if seed is None else seed
        self.generator: Callable[[], torch.Generator] = cache(partial(make_generator, seed))
        self.for_models = None if seed is None else self.generator()


def regression_scores(predicted: Tensor, observed: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """R² and RMSE (q,) of values (n, q). R² is NaN for a constant response."""
    origin = observed.gather(0, weights.argmax(0, keepdim=True))
    offsets = observed - origin  # exactly 0 if constant
    mean = torch.where(weights > 0, offsets * (weights / weights.sum(0)), 0.0).sum(0)
    sd, rmse = (root_mean_square(e, weights) for e in (offsets - mean, observed - predicted))
    return {"r2": torch.where(sd > 0, 1 - (rmse / sd).square(), torch.nan), "rmse": rmse}


def _fit_fold(data: ValidationData, held_out: Tensor, rng: RandomSource, place: str) -> FoldResult:
    split = np.flatnonzero(~held_out.numpy()), np.flatnonzero(held_out.numpy())
    classes = data.training.classes
    try:
        result = data.estimator.fit_fold(data.by_row, data.options, split, classes, rng.for_models)
    except ValueError as error:
        rows = f"which trains on {len(split[0]):,} rows and numbers them anew"
        raise ValueError(f"In {place}, {rows}: {error}") from error
    if absent := [label for label in classes or () if label not in (result.fit.classes or ())]:
        warn(
            f"The training rows lack the class {listing(absent)}, so its held-out rows count as "
            "errors. A class needs rows, or groups, in at least 2 folds."
        )
    return result


def run_folds(
    data: ValidationData, folds: Tensor, rng: RandomSource, log: WarningCollector, bar: Progress
) -> CrossValidation:
    """Fit and predict each of the `folds` (repeats, n)."""
    observed, classes, groups = data.observed, data.training.classes, data.training.groups
    total = observed.new_zeros(*observed.shape, *([len(classes)] if classes else []))
    votes, chosen = torch.zeros_like(total), total.new_zeros(())
    scores, sizes = [], []
    for repeat, numbers in enumerate(folds):
        values, codes = torch.empty_like(total), torch.empty_like(observed, dtype=torch.int64)
        logits = FoldLogits(data, total) if classes else None
        for fold in range(int(numbers.max()) + 1):
            held_out = numbers == fold
            place = f"fold {fold}" + f" of repeat {repeat}" * (len(folds) > 1)
            with log.record():
                result = _fit_fold(data, held_out, rng, place)
            fit, held_out = result.fit, held_out.to(values.device)
            values[held_out] = result.values.to(values)
            if logits is not None and result.codes is not None:
                codes[held_out] = result.codes.to(codes)
                logits.add(fit, held_out)
            chosen = chosen + fit.x_support_.to(chosen)
            sizes.append([int(fit.x_support_.sum()), fit.n_components_])
            bar.advance()
        total += values
        if classes is None or logits is None:
            scores.append(regression_scores(values, observed, data.weights))
        else:
            votes += one_hot(codes, len(classes))
            area = {"auc": pooled_auc(data, numbers, values, logits)}
            scores.append(classification_scores(values, codes, observed, data.weights) | area)

    by_repeat = {name: torch.stack([own[name] for own in scores]) for name in scores[0]}
    mean, confusion = total / len(folds), by_repeat.pop("confusion", None)
    is_multiclass = data.estimator.target == "classes"
    predictions: Data
    if classes is None:
        predictions = fit.like_y(mean)
    else:  # the mean probability breaks a tie of the votes
        codes = (votes + mean / 2).argmax(-1)
        predictions = pick_labels(classes, codes[:, 0] if is_multiclass else fit.like_y(codes))
    names = (column_names(data.by_row["Y"]) or ["y"]) if is_multiclass else fit.target_names
    counts = torch.tensor(sizes, device=observed.device)
    return CrossValidation(
        predictions=predictions,
        probabilities=None if classes is None else mean.squeeze(1),
        scores=by_repeat,
        confusion=None if confusion is None else confusion.mean(0).squeeze(0),
        classes=classes,
        folds=folds.to(observed.device),
        x_frequency=chosen / len(sizes),
        n_selected=counts[:, 0],
        n_components=counts[:, 1],
        feature_names=fit.feature_names,
        target_names=names,
        warnings=log.messages(),
        _blocks=owners(fit),
        _model=data.estimator.name,
        _observed=torch.where(data.weights > 0, observed, torch.nan),
        _weights=data.weights,
        _is_grouped=groups is not None and _keeps_groups_whole(folds, groups.codes),
    )


def _keeps_groups_whole(folds: Tensor, groups: Tensor) -> bool:
    of_group = torch.zeros_like(folds).scatter_(1, groups.expand_as(folds), folds)
    return of_group[:, groups].equal(folds)
