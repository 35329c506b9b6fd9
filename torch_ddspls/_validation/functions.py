"""`cross_validate` and `permutation_test`."""

from collections.abc import Mapping
from typing import Any, Literal

import torch

from .._inputs.arrays import Data
from .._inputs.options import check_choice, check_flag, check_integer
from .._inputs.pairing import check_row_order
from .._runtime.progress import Progress
from .adapter import EstimatorAdapter
from .collector import WarningCollector
from .data import ValidationData
from .results import CrossValidation, PermutationTest
from .run import RandomSource, run_folds
from .schemes import choose_scheme


def _read_data(
    model: Any, X: Data, Y: Data, folds: Data, arguments: Mapping[str, Any]
) -> tuple[ValidationData, WarningCollector]:
    collector = WarningCollector()
    with collector.record(is_fit=False):
        check_row_order(X=X, folds=folds)
        return ValidationData.read(EstimatorAdapter(model), X, Y, arguments), collector


def _progress_bar(
    progress: bool | None, data: ValidationData, label: str, folds: torch.Tensor, runs: int = 1
) -> Progress:
    check_choice("progress", progress, (None, True, False))
    shown = data.estimator.model.progress if progress is None else progress
    return Progress(shown, label, runs * int((folds.amax(1) + 1).sum()), "fit")


def cross_validate(
    model: Any,
    X: Data,
    Y: Data,
    folds: Data = 5,
    *,
    repeats: int = 1,
    groups: Data = None,
    sample_weight: Data = None,
    random_state: int | torch.Generator | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> CrossValidation:
    """Predict each row by a fresh copy of the model, tuned and fitted without that row's fold.

    Args:
        model: Any supervised model, fitted or not. It stays as it is.
        X, Y: (n, p), and (n, q) or (n,), as its `fit` takes them.
        folds: A number of random folds, which spread each class evenly; "loo"; labels (n,) or
            (n, repeats); a scikit-learn splitter; or a list of (train, test) indices.
        repeats: How often a number of folds is drawn.
        groups: (n,) labels of rows that are held out together. `fit` gets them too.
        sample_weight: (n,), for the fits and for the scores.
        random_state: Draws the folds, and seeds a model that has no seed. None takes the model's.
        progress: As for a model. None takes the model's.
        **fit_options: For `fit`. Those with an entry for each row are divided with the rows, and
            `covariates`, `exposure`, `trials` and `dates` also go to `predict`.

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> X, Y = datasets.make_latent(100, 120, random_state=0)
        >>> result = cross_validate(DDSPLS(random_state=0), X, Y, folds=4)
        >>> (result.rmse < 0.5).tolist(), int((result.x_frequency == 1).sum())
        ([True, True, False], 75)
    """
    arguments = {"sample_weight": sample_weight, "groups": groups, **fit_options}
    data, collector = _read_data(model, X, Y, folds, arguments)
    rng = RandomSource(data.estimator, random_state)
    numbers = data.folds(folds, check_integer("repeats", repeats), rng.generator)
    with _progress_bar(progress, data, "Cross-validating", numbers) as bar:
        result = run_folds(data, numbers, rng, collector, bar)
    collector.emit()
    return result


def permutation_test(
    model: Any,
    X: Data,
    Y: Data,
    n_permutations: int = 99,
    *,
    folds: Data = 5,
    repeats: int = 1,
    scoring: Literal["r2", "balanced_accuracy", "accuracy", "auc"] | None = None,
    groups: Data = None,
    within_groups: bool = False,
    sample_weight: Data = None,
    random_state: int | torch.Generator | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> PermutationTest:
    """Test whether the model predicts better than if X said nothing of Y.

    Each permutation repeats the whole of `cross_validate`, which describes the other arguments.

    Args:
        n_permutations: Their number. The smallest p-value is 1 / (1 + n_permutations).
        scoring: "r2"; for classes "balanced_accuracy", "accuracy" or "auc". None is the first.
        groups: (n,) labels. If Y is constant within them, whole groups exchange it. Otherwise
            groups of equal size exchange their X, whose rows are also permuted within each; with
            `dates`, groups of the same dates exchange it in order.
        within_groups: Keep each row in its group, to test for more than a difference between
            groups, such as batches.

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> X, Y = datasets.make_latent(50, 120, random_state=0)
        >>> permutation_test(DDSPLS([0.5]), X, Y, n_permutations=19, random_state=0).p_value
        0.05
    """
    count = check_integer("n_permutations", n_permutations)
    repeats = check_integer("repeats", repeats)
    arguments = {"sample_weight": sample_weight, "groups": groups, **fit_options}
    data, collector = _read_data(model, X, Y, folds, arguments)
    allowed = ("r2",) if data.training.classes is None else ("balanced_accuracy", "accuracy", "auc")
    check_choice("scoring, for this model,", scoring, (None, *allowed))
    name = scoring or allowed[0]
    scheme = choose_scheme(data, check_flag("within_groups", within_groups))
    rng, null_collector, null = RandomSource(data.estimator, random_state), WarningCollector(), []
    numbers = data.folds(folds, repeats, rng.generator)
    with _progress_bar(progress, data, "Permuting", numbers, count + 1) as bar:
        result = run_folds(data, numbers, rng, collector, bar)
        statistic = result.scores[name].nanmean()
        if bool(statistic.isnan()):
            raise ValueError("Y is constant over the rows that count, so there is nothing to test.")
        for index in range(count):
            rows = scheme.permuted(data, rng.generator())
            X_null, Y_null = rows.pop("X"), rows.pop("Y")
            try:
                with WarningCollector().record():  # drops warnings that the real data gave already
                    own = ValidationData.read(data.estimator, X_null, Y_null, rows | data.options)
                    numbers = own.folds(folds, repeats, rng.generator)
                null.append(
                    run_folds(own, numbers, rng, null_collector, bar).scores[name].nanmean()
                )
            except ValueError as error:
                raise ValueError(f"Permutation {index} cannot be scored. {error}") from error
    collector.emit()
    statistics = torch.stack(null)
    worse = statistics < statistic - 64 * torch.finfo(statistic.dtype).eps  # rounding breaks no tie
    return PermutationTest(
        p_value=(1 + int((~worse).sum())) / (1 + count),
        statistic=float(statistic),
        null_statistics=statistics,
        scoring=name,
        scheme=scheme.name,
        cross_validation=result,
        null_warnings=null_collector.messages("fits of permuted data"),
    )
