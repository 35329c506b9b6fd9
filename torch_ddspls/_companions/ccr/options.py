"""The option groups of CCR."""

import math
from dataclasses import dataclass
from typing import Literal

from ..._inputs.options import check_choice, check_flag, check_integer, check_number

Method = Literal["lm", "pls", "lda", "logistic"]
Criterion = Literal["r2", "nmse", "accuracy", "auc"]
_SINGLE_STEPS = 100  # from this many predictors down, the percent option drops one at a time


@dataclass(frozen=True)
class RandomFolds:
    """Cross-validation on random partitions, for the `folds` option of `CCR`.

    Attributes:
        n_folds: The folds of each round. With fewer rows or groups, each is its own fold.
        rounds: The number of partitions.
        stratify: Spread both classes evenly over the folds. Only binary methods read it.

    Examples:
        >>> RandomFolds(5, rounds=10)
        RandomFolds(n_folds=5, rounds=10, stratify=True)
    """

    n_folds: int = 10
    rounds: int = 1
    stratify: bool = True

    def __post_init__(self) -> None:
        vars(self).update(  # plain Python values, whatever kind of number was given
            n_folds=check_integer("n_folds", self.n_folds, 2),
            rounds=check_integer("rounds", self.rounds),
            stratify=check_flag("stratify", self.stratify),
        )


@dataclass(frozen=True)
class StepDown:
    """Backward elimination of the predictors with the smallest standardized coefficients.

    Attributes:
        min_predictors, max_predictors: The model sizes to choose between. Elimination starts
            from all predictors in any case.
        percent: Drop this percentage at each step while more than 100 predictors remain; 1 is
            usual. None drops one at a time throughout.

    Examples:
        >>> StepDown(max_predictors=10, percent=1)
        StepDown(min_predictors=1, max_predictors=10, percent=1.0)
    """

    min_predictors: int = 1
    max_predictors: int = 20
    percent: float | None = None

    def __post_init__(self) -> None:
        low = check_integer("min_predictors", self.min_predictors)
        high = check_integer("max_predictors", self.max_predictors)
        if high < low:
            raise ValueError(f"max_predictors ({high}) cannot be below min_predictors ({low}).")
        percent = None if self.percent is None else check_number("percent", self.percent, 0, 100)
        vars(self).update(min_predictors=low, max_predictors=high, percent=percent)


def elimination_sizes(start: int, stop: int, percent: float | None) -> list[int]:
    """The numbers of predictors that step-down passes through, from `start` to `stop`."""
    sizes = [start]
    while sizes[-1] > stop:
        size = sizes[-1] - 1
        if percent and size >= _SINGLE_STEPS:
            due = start * (1 - percent / 100) ** len(sizes)
            size = max(_SINGLE_STEPS, stop, min(size, math.floor(round(due, 6))))
        sizes.append(size)
    return sizes


@dataclass(frozen=True)
class LogisticOptions:
    """How every logistic regression inside `CCR("logistic")` is fitted.

    Attributes:
        iterations: The exact number of Newton steps. There is no test of convergence.
        penalty: The ridge penalty on the slopes of standardized regressors.

    Examples:
        >>> LogisticOptions(iterations=25, penalty=0)  # maximum likelihood
        LogisticOptions(iterations=25, penalty=0.0)
    """

    iterations: int = 4
    penalty: float = 0.001

    def __post_init__(self) -> None:
        vars(self).update(iterations=check_integer("iterations", self.iterations))
        vars(self).update(penalty=check_number("penalty", self.penalty, 0))


@dataclass(frozen=True)
class ValidationSet:
    """Rows that `CCR.fit` sets aside, and only predicts.

    Attributes:
        n_rows: How many. Random rows come in whole `groups`, so there can be a few more.
        which: "random", "first" or "last".

    Examples:
        >>> ValidationSet(20, "last")
        ValidationSet(n_rows=20, which='last')
    """

    n_rows: int
    which: Literal["random", "first", "last"] = "random"

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("random", "first", "last"))
        vars(self).update(n_rows=check_integer("n_rows", self.n_rows))


def check_group(name: str, value: object, kind: type) -> None:
    """Require None or an instance of an option class."""
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name} must be None or a {kind.__name__}; got {value!r}.")


@dataclass(frozen=True)
class Recipe:
    """The checked options that say what kind of model every fit is."""

    method: Method
    scale: bool
    logistic: LogisticOptions

    @staticmethod
    def read(method: Method, scale: bool, logistic: LogisticOptions | None) -> "Recipe":
        """Check the options as a user gave them."""
        check_choice("method", method, ("lm", "pls", "lda", "logistic"))
        check_group("logistic", logistic, LogisticOptions)
        return Recipe(method, check_flag("scale", scale), logistic or LogisticOptions())

    @property
    def binary(self) -> bool:
        """Whether y has two classes."""
        return self.method in ("lda", "logistic")

    @property
    def target(self) -> Literal["values", "two classes"]:
        """What y holds."""
        return "two classes" if self.binary else "values"

    def criterion(self, given: Criterion | None) -> Criterion:
        """The statistic that cross-validation chooses by."""
        allowed: tuple[Criterion, ...] = ("accuracy", "auc") if self.binary else ("r2", "nmse")
        check_choice(f"criterion, with method {self.method!r},", given, (None, *allowed))
        return given or allowed[0]
