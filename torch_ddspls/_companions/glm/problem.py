"""The checked data of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._diagnostics.training import warn_of_extremes
from ..._inputs.arrays import Data, column_names, select_columns, to_tensor
from ..._inputs.checks import Matrix, read_beside
from ..._inputs.containers import spelling
from ..._inputs.labels import label_list
from ..._inputs.pairing import check_counters
from ..._inputs.training import TrainingData
from ..._numerics.moments import as_counts
from .families import FamilyOption, among, read_families


@dataclass(frozen=True)
class Problem:
    """All that a fit knows of its rows, on one device and in one precision."""

    x: Tensor  # (n, p)
    y: Tensor  # (n, q)
    size: Tensor  # (n, q): trials, exposure or 1
    covariates: Tensor  # (n, r), where r may be 0
    weights: Tensor  # (n,)
    groups: Tensor | None  # (n,) positions in `levels`
    levels: list[Any]
    families: list[str]
    data: TrainingData
    covariate_names: list[str] | None

    def rows(self, keep: Tensor) -> "Problem":
        """The rows where `keep` (n,) is True. Every group keeps its position."""
        if bool(keep.all()):
            return self
        names = ("x", "y", "size", "covariates", "weights")
        parts: dict[str, Any] = {name: getattr(self, name)[keep] for name in names}
        return replace(self, groups=None if self.groups is None else self.groups[keep], **parts)

    def warn_of_extremes(self, support: Tensor) -> None:
        """Name the extreme cells and rows that change a fit which uses these columns (p,) of X."""
        covariates = Matrix(self.covariates, self.covariate_names, False)
        warn_of_extremes(self.data, support, covariates=covariates)


def _refuse(
    bad: Tensor, values: Tensor, block: str, names: Sequence[str] | None, rule: str
) -> None:
    if bool(bad.any()):
        row, column = bad.nonzero()[0].tolist()
        label = f"{column} ({names[column]!r})" if names else f"{column}"
        found = f"{float(values[row, column]):.8g}"
        raise ValueError(f"{block} has {found} at row {row}, column {label}, but {rule}.")


def read_sizes(
    exposure: Data, trials: Data, families: Sequence[str], names: Sequence[str] | None, like: Tensor
) -> Tensor:
    """Exposures and trials in one table (n, q), with 1 where neither applies. `like` is (n, p).

    A frame whose columns bear the `names` of the responses is matched by them.
    """
    size = like.new_ones(len(like), len(families))
    for block, given, family in (("exposure", exposure, "poisson"), ("trials", trials, "binomial")):
        if given is None:
            continue
        columns = [k for k, name in enumerate(families) if name == family]
        if not columns:
            raise ValueError(f"{block} applies to {family} responses, and the model has none.")
        own = [names[k] for k in columns] if names else None
        if own and set(map(spelling, own)) <= set(map(spelling, column_names(given) or ())):
            given = select_columns(given, own, block)
        if (values := to_tensor(given, block)).ndim == 0:
            given = values.expand(len(like))
        table = read_beside(given, block, like)
        values = table.values
        if values.shape[1] not in (1, len(columns), len(families)):
            raise ValueError(
                f"{block} has {values.shape[1]} columns. Pass one for all, one for each of the "
                f"{len(columns)} {family} responses, or one for each column of Y."
            )
        full = values.shape[1] == len(families)
        bad, rule = values <= 0, "it must be positive"
        if block == "trials":
            bad, rule = bad | (values != values.round()), "it must be a whole number, at least 1"
        _refuse(
            bad & among(families, [family], like) if full else bad, values, block, table.names, rule
        )
        size[:, columns] = values[:, columns] if full else values
    return size


def check_responses(
    y: Tensor, size: Tensor, families: Sequence[str], names: Sequence[str] | None, trials: Data
) -> None:
    """Name the first value of y (n, q) that its family cannot take."""
    if trials is None and "binomial" in families:
        raise ValueError("A binomial response counts successes out of trials: pass trials.")
    uncountable = (y < 0) | (y != y.round())
    for family, bad, rule in (
        ("bernoulli", uncountable | (y > 1), "0 or 1"),
        ("binomial", uncountable | (y > size), "a whole number from 0 to its row's trials"),
        ("poisson", uncountable, "a whole number, 0 or more"),
    ):
        _refuse(bad & among(families, [family], y), y, "Y", names, f"a {family} response is {rule}")


def _plain(label: Any) -> Any:
    """A label as a saved model can hold it. A day is the same as a date and as a time stamp."""
    return label if isinstance(label, int | float | str) else str(label).removesuffix(" 00:00:00")


def find_groups(groups: Data, levels: Sequence[Any]) -> list[int]:
    """Each row's position in `levels`, or len(levels) for a group that the fit did not see."""
    labels = [_plain(label) for label in label_list(groups, "groups")]
    for label in dict.fromkeys(labels):
        if isinstance(label, str) != isinstance(levels[0], str):
            raise TypeError(
                f"groups has the label {label!r}, but the model was fitted on labels such as "
                f"{levels[0]!r}. Pass labels of the same type."
            )
    position = {level: index for index, level in enumerate(levels)}
    return [position.get(label, len(levels)) for label in labels]


def read_problem(
    read: Callable[..., TrainingData], family: FamilyOption, *given: Data, **beside: Data
) -> Problem:
    """Check X, Y, the weights and the groups with `read`, and the arguments `beside` them."""
    data = read(*given, beside=beside)
    covariates, exposure, trials = (beside[name] for name in ("covariates", "exposure", "trials"))
    x, y = data.x.values, data.y.values
    families = read_families(family, data.y.names, y.shape[1])
    size = read_sizes(exposure, trials, families, data.y.names, x)
    check_responses(y, size, families, data.y.names, trials)
    extra = None if covariates is None else read_beside(covariates, "covariates", x)
    if extra is not None:
        check_counters(extra.values, "covariates", extra.names)
    weights = x.new_ones(len(x)) if data.weights is None else as_counts(data.weights)
    labels = data.groups
    if labels is not None and len(labels.levels) < 2:
        raise ValueError(
            f"groups has the one label {labels.levels[0]!r}; a variance between groups needs 2."
        )
    return Problem(
        x=x,
        y=y,
        size=size,
        covariates=x[:, :0] if extra is None else extra.values,
        weights=weights,
        groups=None if labels is None else labels.codes.to(x.device),
        levels=[] if labels is None else [_plain(level) for level in labels.levels],
        families=families,
        data=data,
        covariate_names=None if extra is None else extra.names,
    )
