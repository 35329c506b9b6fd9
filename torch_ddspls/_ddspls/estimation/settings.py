"""The options of a ddsPLS model, checked one by one and together."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, get_args

import torch

from ..._inputs.options import (
    check_choice,
    check_count,
    check_flag,
    check_integer,
    check_memory,
    check_number,
    read_thresholds,
)
from ..search.options import SearchOptions
from ..search.threshold_trials import Grid

Criterion = Literal["gap", "q2", "auto", "prune", "predict"]
Solver = Literal["auto", "rows", "gram"]


@dataclass(frozen=True)
class Settings:
    """The checked options of a ddsPLS model, in the form that its fit reads."""

    lambdas: list[float] | None
    search: SearchOptions
    grid: Grid
    scales: tuple[bool, ...]  # the values of `scale` to try
    solver: Solver
    missing: str
    n_bootstrap: int
    random_state: int | torch.Generator | None
    max_memory: int | None
    progress: bool | None

    @property
    def averages(self) -> bool:
        """Whether the search of `criterion="predict"` runs."""
        return self.search.criterion == "predict" and self.lambdas is None


def _read_search(options: Mapping[str, Any], classifies: bool) -> SearchOptions:
    check_choice("criterion", options["criterion"], get_args(Criterion))
    if (
        options["criterion"] == "predict"
        and options["lambdas"] is None
        and options["ridge"] is not None
    ):
        raise ValueError(
            'criterion="predict" averages over ridge penalties, so ridge must be None.'
        )
    return SearchOptions(
        criterion=options["criterion"],
        n_components=check_count(options["n_components"]),
        max_components=check_integer("max_components", options["max_components"]),
        max_features=_read_max_features(options),
        ridge=None if options["ridge"] is None else check_number("ridge", options["ridge"], 0),
        min_q2=check_number("min_q2", options["min_q2"], high=1),
        min_built=check_number("min_built", options["min_built"], 0, 1),
        min_effect=check_number("min_effect", options["min_effect"], 0),
        classifies=classifies,
    )


def _read_grid(grid: Any, lowest: Any) -> Grid:
    floor = None
    if isinstance(lowest, str):
        check_choice("lambda_floor, unless a number,", lowest, ("auto",))
    else:
        floor = check_number("lambda_floor", lowest, 0)
    if isinstance(grid, Integral):
        return Grid(check_integer("lambda_grid", grid), floor)
    values = read_thresholds(grid, "lambda_grid").tolist()
    if not values:
        raise ValueError("lambda_grid is empty: give a count, or at least one threshold.")
    return Grid(tuple(sorted(set(values))), floor or 0.0)


def _read_scales(scale: Any, is_tuned: bool) -> tuple[bool, ...]:
    if not isinstance(scale, str):
        return (check_flag("scale", scale),)
    check_choice("scale, unless True or False,", scale, ("auto",))
    if not is_tuned:
        raise ValueError(
            'scale="auto" is chosen out of bag, but a fit at given lambdas draws no resamples, and '
            "their meaning depends on the scale. Pass True or False."
        )
    return True, False


def _read_max_features(options: Mapping[str, Any]) -> int | None:
    if (most := options["max_features"]) is None:
        return None
    if options["criterion"] not in ("predict", "prune") or options["lambdas"] is not None:
        raise ValueError(
            'max_features needs criterion="predict" or "prune", and no lambdas: a threshold does '
            "not set the number of columns."
        )
    return check_integer("max_features", most)


def read_decay(decay: object) -> float:
    """Check the factor by which a new batch multiplies the weights of earlier ones."""
    if not (factor := check_number("decay", decay, 0, 1)):
        raise ValueError("decay must be above 0. To forget everything, call fit.")
    return factor


def read_settings(options: Mapping[str, Any], classifies: bool = False) -> Settings:
    """Check the arguments of a model's constructor, given by name."""
    lambdas = options["lambdas"]
    check_choice("solver", options["solver"], get_args(Solver))
    read_decay(options["decay"])
    return Settings(
        lambdas=None if lambdas is None else read_thresholds(lambdas, "lambdas").tolist(),
        search=_read_search(options, classifies),
        grid=_read_grid(options["lambda_grid"], options["lambda_floor"]),
        scales=_read_scales(options["scale"], lambdas is None),
        solver=options["solver"],
        missing=options["missing"],
        n_bootstrap=check_integer("n_bootstrap", options["n_bootstrap"]),
        random_state=options["random_state"],
        max_memory=check_memory(options["max_memory"]),
        progress=options["progress"],
    )
