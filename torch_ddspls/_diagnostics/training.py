"""The warnings about extreme cells and rows that change a fit."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.checks import Matrix
from .._inputs.training import TrainingData
from .._numerics.moments import column_moments, safe_divide
from .._numerics.ranking import median
from .._runtime.errors import warn
from .._runtime.modes import fitting
from .extremes import FEWEST_ROWS, Extremes, find_extremes
from .naming import first_few, name_column, name_row

_CHANGE, _LARGE_CHANGE = 3.0, 0.4  # of a correlation: in standard errors, or else outright
_INFLATION = 2.0  # of a standard deviation, by rows outside a stream's sample


def _correlations(columns: Tensor, Y: Tensor, weights: Tensor) -> Tensor:
    """Those (k, q) of `columns` (n, k) with Y (n, q), in which NaN counts as the mean."""
    Y = torch.where(Y.isnan(), Y.nanmean(0), Y).nan_to_num()
    x, y = (column_moments(part, weights, ddof=0).standardized() for part in (columns, Y))
    return (x.T * (weights / weights.sum())) @ y


def _mark_a_class(marked: Tensor, Y: Tensor) -> Tensor:
    """Whether each column's `marked` rows (n, k) are most of one class, and of no other: (k,)."""
    members = torch.cat([Y == 1, Y == 0], 1).to(Y)
    counts, total = members.T @ marked.to(Y), marked.sum(0)
    return ((counts == total) & (2 * counts > members.sum(0)[:, None])).any(0) & (total > 1)


def _change_the_fit(found: Extremes, Y: Tensor, weights: Tensor, support: Tensor) -> Tensor:
    """Whether the cells of each column (k,) move its correlations with Y, or upset resamples.

    A few cells upset the resamples that lack them, if the fit uses their column or is empty.
    """
    ordinary = found.deviations * ~found.cells
    ordinary = safe_divide(ordinary, ordinary.abs().amax(0))
    change = _correlations(found.deviations, Y, weights) - _correlations(ordinary, Y, weights)
    is_clear = change.abs().amax(1) > min(_LARGE_CHANGE, _CHANGE / len(Y) ** 0.5)
    are_few = found.cells.sum(0) <= max(2, len(Y) // 50)
    return is_clear | (are_few & (support[found.columns] | ~support.any()))


def _warn_of_cells(
    block: str, table: Matrix, cells: Tensor, columns: Tensor, row_name: Callable[[int], str]
) -> None:
    """Name the `cells` (n, k) of these `columns` (k,) of a table."""

    def describe(cell: Tensor) -> str:
        row, column = int(cell[0]), int(columns[cell[1]])
        place = f"{row_name(row)}, {name_column(column, table.names, block)}"
        return f"{float(table.values[row, column]):.6g} at {place}"

    if len(places := cells.nonzero()):
        warn(
            f"{block} has extreme values that change the fit. They lie far beyond the rest of "
            f"their column: {first_few(places, describe)}. Correct them, set a code for a "
            "missing value to NaN, or transform a skewed column."
        )


def warn_of_extremes(
    data: TrainingData,
    support: Tensor | None = None,
    weights: Tensor | None = None,
    covariates: Matrix | None = None,
) -> None:
    """Name the extreme rows and cells that change a fit.

    Args:
        support: (p,) the columns that the fit uses. Without it, every extreme cell counts.
        weights: (n,) in place of those of the data, with 0 for the rows that the fit left out.
        covariates: (n, r) columns that enter the fit beside X.
    """
    X, Y, given = data.given_x, data.y.values, data.weights if weights is None else weights
    with fitting(X.device):
        Y = Y if data.observed is None else Y.masked_fill(~data.observed, torch.nan)
        weights, used = data.row_weights, None
        if given is not None:
            weights, used = given / given.max(), given.nonzero()[:, 0]
            if len(used) < len(X):
                X, Y, weights = X[used], Y[used], weights[used]
        if len(X) < FEWEST_ROWS:
            return

        def row_name(row: int) -> str:
            return name_row(row if used is None else int(used[row]), data.index)

        named: list[int] = []
        tables = [("X", X, data.x.names), ("Y", Y, data.y.names)]
        if covariates is not None:
            own = covariates.values if used is None else covariates.values[used]
            tables.append(("covariates", own, covariates.names))
        for block, values, names in tables:
            is_numeric = values.numel() and (block == "X" or data.classes is None)
            if not is_numeric or (found := find_extremes(values, weights)) is None:
                continue
            cells, rows = found.cells, [row for row in found.rows if row not in named]
            if block == "X" and support is not None and cells.numel():
                cells = cells & _change_the_fit(found, Y, weights, support)
            if data.classes is not None:  # a rare class may well lie far from the others
                whole = cells.new_zeros(len(X), 1)
                whole[rows] = True
                cells = cells & ~_mark_a_class(cells, Y)
                rows = [] if bool(_mark_a_class(whole, Y)) else rows
            if rows:
                warn(
                    f"{block} has extreme rows that decide the fit. They lie far from all others "
                    f"in most columns: {first_few(rows, row_name)}. Drop a row of totals, and "
                    "check the units of any other."
                )
            if named := named + rows:
                cells[named] = False
            _warn_of_cells(block, Matrix(values, names, False), cells, found.columns, row_name)


def warn_of_unsampled_extremes(sample: TrainingData, sd: Tensor, support: Tensor) -> None:
    """Name the columns whose `sd` (p + q,) over a stream is far above that in its `sample`.

    Their extreme values are in rows that were not kept.
    """
    Y, weights, p = sample.y.values, sample.row_weights, len(support)
    values = sample.x.values if sample.classes else torch.cat([sample.x.values, Y], 1)
    (columns,) = (
        (sd[: values.shape[1]] > _INFLATION * column_moments(values, weights).scale).nonzero().T
    )
    if not len(columns):
        return
    own = values[:, columns]
    is_dense = 10 * (own != median(own, 0)).sum(0) > len(own)  # or else its sd is uncertain
    matters = pad(support | ~support.any(), (0, Y.shape[1]), value=True)[columns]
    matters |= _correlations(own, Y, weights).abs().amax(1) > _CHANGE / len(Y) ** 0.5

    def describe(j: int) -> str:
        if j < p:
            return f"{name_column(j, sample.x.names)} of X"
        return f"{name_column(j - p, sample.y.names, 'Y')} of Y"

    if found := columns[is_dense & matters].tolist():
        warn(
            "The batches have extreme values that change the fit. Their rows were not kept, but "
            f"they multiply the standard deviation of {first_few(found, describe)}. Look there "
            "for a code for missing values, or for a row of totals."
        )
