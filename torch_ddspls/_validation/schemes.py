"""Permutation schemes: which rows are exchangeable if X says nothing of Y."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import to_tensor
from .._inputs.labels import read_labels
from .data import ValidationData
from .rows import Index, take_rows
from .weights import group_weights, log_distances, weight_bands

SCHEMES = {
    "rows": "The rows of X were permuted against everything else.",
    "groups": "Y is constant within each group, so whole groups exchanged their Y and its weight.",
    "groups and rows": (
        "Y varies within groups, so groups of equal size exchanged their X, whose rows were also "
        "permuted within each group."
    ),
    "rows within groups": (
        "The rows of X were permuted within each group, so differences between groups do not count."
    ),
    "series": "Groups with the same dates exchanged their X, date by date.",
}
#: The arguments of a fit that belong with Y.
_WITH_Y = ("Y", "covariates", "exposure", "trials")


def _shuffled(count: int, generator: torch.Generator) -> Index:
    return np.asarray(torch.randperm(count, generator=generator, device="cpu").numpy())


def _group_by(items: Iterable[Any], keys: Iterable[Hashable]) -> list[list[Any]]:
    found = defaultdict(list)
    for item, key in zip(items, keys, strict=True):
        found[key].append(item)
    return list(found.values())


@dataclass(frozen=True)
class Scheme:
    """A way to permute rows. A unit is a list of rows, and is exchanged within its stratum."""

    name: str
    strata: list[list[list[int]]]
    group_weights: Tensor | None = None  # (n,), where Y moves; elsewhere the weights stay with it

    def permuted(self, data: ValidationData, generator: torch.Generator) -> dict[str, Any]:
        """The arguments `data.by_row` after one random permutation."""
        order = np.arange(len(data.observed))
        for stratum in self.strata:
            for unit, other in zip(stratum, _shuffled(len(stratum), generator), strict=True):
                source = np.array(stratum[other])
                if self.name == "groups":  # its rows are alike, and may be fewer or more
                    source = source[:1]
                elif self.name != "series":
                    source = source[_shuffled(len(source), generator)]
                order[unit] = source
        moved = _WITH_Y if self.name == "groups" else ("X",)
        arguments = {
            name: take_rows(value, order, keep_index=True) if name in moved else value
            for name, value in data.by_row.items()
        }
        if self.group_weights is not None:
            weights = data.training.row_weights
            moving = take_rows(self.group_weights, order)
            arguments["sample_weight"] = weights / self.group_weights * moving
        return arguments


def _is_constant(data: ValidationData, units: list[list[int]]) -> bool:
    """Whether the rows of each unit agree in Y, and in all that belongs with it."""
    rows = [row for unit in units for row in unit]
    firsts = [unit[0] for unit in units for _ in unit]
    beside = (to_tensor(data.by_row[name], name) for name in _WITH_Y[1:] if name in data.by_row)
    return all(
        bool(values[rows].isclose(values[firsts], 0, 0, equal_nan=True).all())
        for values in (data.observed, *beside)
    )


def _scheme_of_design(data: ValidationData, within_groups: bool) -> Scheme:
    """The scheme that suits the groups and dates. Rows that are not scored stay where they are."""
    rows, groups = (data.weights > 0).any(1).nonzero()[:, 0].tolist(), data.training.group_codes
    if groups is None:
        if within_groups:
            raise ValueError("within_groups=True needs groups.")
        return Scheme("rows", [[rows]])
    units, remedy = _group_by(rows, groups[rows].tolist()), "Leave out within_groups"
    if within_groups:
        scheme = Scheme("rows within groups", [[unit] for unit in units])
        if not _is_constant(data, units):
            return scheme
        reason = "Y is constant within each group"
    elif "dates" in data.by_row:
        dates = read_labels(data.by_row["dates"], "dates").codes.tolist()
        units = [sorted(unit, key=dates.__getitem__) for unit in units]
        scheme = Scheme("series", _group_by(units, (tuple(dates[r] for r in u) for u in units)))
        if len(scheme.strata) < len(units):
            return scheme
        reason = "no two groups have the same dates"
        remedy = "If X has no pattern in time, pass within_groups=True"
    elif _is_constant(data, units):
        return Scheme("groups", [units])
    else:
        strata = _group_by(units, map(len, units))
        name = "groups and rows" if len(strata) < len(units) else "rows within groups"
        return Scheme(name, strata)
    raise ValueError(f"No permutation would change anything: {reason}. {remedy}.")


def choose_scheme(data: ValidationData, within_groups: bool) -> Scheme:
    """The scheme that is valid for these data, with each stratum divided by weight."""
    scheme = _scheme_of_design(data, within_groups)
    if (weights := data.training.weights) is None:
        return scheme
    if scheme.name == "groups":
        weights = group_weights(data, scheme.strata[0])
        scheme = replace(scheme, group_weights=weights)
    strata, bands = [], partial(weight_bands, data, weights, log_distances(data))
    for units in scheme.strata:
        if len(units) > 1 or scheme.name == "series":
            strata += _group_by(units, bands(units))
        else:  # only the rows of this unit are exchanged
            strata += [[rows] for rows in _group_by(units[0], bands([[r] for r in units[0]]))]
    return replace(scheme, strata=strata)
