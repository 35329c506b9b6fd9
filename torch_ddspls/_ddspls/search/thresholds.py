"""The selection rules: from bootstrap statistics to thresholds and a number of components.

The statistics are a few thousand numbers, already on the host, so this is plain NumPy.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..resampling.rows.sweep import Path
from ..results import ROWS

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

PATIENCE = 3  # components without a new best, after which "q2" stops
CURVE_ERROR = 1e-3  # the largest estimated error that a mean on a curve may keep
_TIE = 1e-10  # ties go to the lowest threshold, whatever the rounding
AUTO_MARGIN = 1.02  # "auto" takes the sparsest search whose error is within this of the lowest


@dataclass(frozen=True)
class Rules:
    """The options that steer a search."""

    criterion: str
    n_components: int | None
    max_components: int
    min_q2: float
    min_built: float
    min_effect: float


@dataclass(frozen=True)
class Trial:
    """The `STATISTICS` (6, B, L) of one more component at thresholds (L,)."""

    lambdas: Array
    statistics: Array
    floor: float
    errors: Array  # (B, L), estimates of the scores' relative errors; 0 where they are exact

    @cached_property
    def margins(self) -> Array:
        """How far the means may be off, (2, L): those of R², Q² and their gap, and that of Q²_r."""
        if not self.errors.any():
            return np.zeros((2, len(self.lambdas)))
        r2, r2_component, q2, q2_component, gain, _ = self.statistics
        left = np.abs(2 - r2 + r2_component - q2 + gain)  # what the component could explain
        # A gain is the square of a covariance with what is left, so a small one errs less.
        sizes = np.array(
            [left * (r2_component + np.abs(gain)), r2_component + np.abs(q2_component)]
        )
        variances = (np.abs(sizes) + 4 * self.errors) * np.square(self.errors)
        margins: Array = np.sqrt(variances.sum(1)) * (2 / len(r2))  # resamples err independently
        return margins


class Evaluator(Protocol):
    def trial(self, path: Path, kind: str) -> Trial:
        """Try the thresholds "above" the floor, "all" of them, or only 0 ("dense")."""

    def refine(self, path: Path, kind: str, which: Mask) -> Trial:
        """That trial, made exact at some of its thresholds. Never called on an exact one."""

    def builds(self, path: Path) -> bool:
        """Whether the last threshold of `path` gives a component on all rows."""


@dataclass
class Search:
    """The outcome of one rule. `tables` has the `ROWS` of each curve."""

    rule: str
    path: Path = ()
    q2: list[float] = field(default_factory=list)
    tables: list[Array] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)
    chosen: list[int | None] = field(default_factory=list)
    stop_reason: str = ""

    @property
    def final_q2(self) -> float:
        return self.q2[-1] if self.q2 else 0.0


def _summary(trial: Trial) -> Array:
    """The means (6, L) and then the sds of R², R²_r, Q², Q²_r, R² − Q² and the gain in Q²."""
    values = trial.statistics.copy()
    values[5], count = values[4], values.shape[1]
    np.subtract(values[0], values[2], out=values[4])
    mean = values.sum(1, keepdims=True) / count
    values -= mean
    values *= values
    return np.concatenate([mean[:, 0], np.sqrt(values.sum(1) / max(1, count - 1))])


def _curve(trial: Trial, rule: str, rules: Rules) -> tuple[dict[str, Array], str, Mask]:
    """The rows of a curve, why no threshold is admissible if none is, and what must be exact."""
    summary, (_, _, _, q2_component, _, built) = _summary(trial), trial.statistics
    gain, built_share = summary[5], built.sum(0) / len(built)
    lead, own = gain - rules.min_effect * summary[11], summary[3] - rules.min_q2
    is_above, is_built = trial.lambdas >= trial.floor, built_share >= rules.min_built
    conditions = {
        "lies between the floor and the largest correlation": is_above,
        f"gives a component in {rules.min_built:.0%} of the resamples (min_built)": is_built,
        "improves Q²": gain > 0,
        f"gives it a Q² above {rules.min_q2:g} (min_q2)": own > 0,
    }
    if rule == "gap":
        conditions["improves Q² by more than chance (min_effect)"] = lead > 0
    holds: Mask = np.logical_and.accumulate(list(conditions.values()))
    lacking = next((text for text, met in zip(conditions, holds, strict=True) if not met.any()), "")

    close = np.zeros_like(is_above)
    if trial.errors.any():
        margin, own_margin = trial.margins
        close = (np.abs(gain) < margin) | (np.abs(own) < own_margin)
        if rule == "gap":
            close |= np.abs(lead) < (1 + 2 * rules.min_effect) * margin
        close &= is_above & is_built
        close |= (np.maximum(margin, own_margin) > CURVE_ERROR) | (trial.errors.max(0) >= 1)
    positive = (q2_component > 0).sum(0) / len(built)
    rows = trial.lambdas, *summary[:5], *summary[6:11], positive, built_share, holds[-1]
    return dict(zip(ROWS, rows, strict=True)), lacking, close


def _contest(curve: dict[str, Array], rule: str, rules: Rules, must_go_on: bool) -> Array:
    """The values (L,) to take the largest of; −∞ for a threshold that may not be taken."""
    values, among = curve["q2"], curve["admissible"] > 0
    if rule == "gap" and among.any():
        # An empty component has no gap, so each resample that leaves it empty flatters a
        # threshold. Such thresholds only stand in when there is no other.
        values, everywhere = -curve["gap"], among & (curve["built"] == 1)
        among = everywhere if rules.min_built and everywhere.any() else among
    elif must_go_on and not among.any():  # with the least bad threshold
        among = curve["built"] >= rules.min_built
        among |= rules.n_components is not None and not among.any()
    return np.where(among, values, -np.inf)


def _choose(
    evaluator: Evaluator, path: Path, kind: str, rule: str, rules: Rules, must_go_on: bool
) -> tuple[Trial, dict[str, Array], str, int | None]:
    """A trial, its curve, what that lacks, and the best threshold.

    The trial is made exact wherever its error could change the choice or an admissibility.
    """
    trial = evaluator.trial(path, kind)
    while True:
        curve, lacking, close = _curve(trial, rule, rules)
        values, margin, index = _contest(curve, rule, rules, must_go_on), trial.margins[0], None
        if values.max(initial=-np.inf) > -np.inf:
            index = int(np.argmax(values >= values.max() - _TIE))
            close |= (values + margin >= (values - margin).max() - _TIE) & (margin > 0)
        if not close.any():
            return trial, curve, lacking, index
        trial = evaluator.refine(path, kind, close)


def _search(evaluator: Evaluator, rule: str, rules: Rules) -> Search:
    search, fixed = Search(rule), rules.n_components is not None
    limit = rules.n_components or rules.max_components
    kept, best_q2 = 0, 0.0
    search.stop_reason = f"Reached {'n' if fixed else 'max'}_components = {limit}."
    while len(search.path) < limit:
        number = len(search.path) + 1
        kind, must_go_on = (
            ("dense", True) if rule == "dense" else ("above", rule == "q2" and not fixed)
        )
        trial, curve, lacking, index = _choose(
            evaluator, search.path, kind, rule, rules, must_go_on
        )
        if index is None and fixed and rule != "dense":
            trial, curve, _, index = _choose(evaluator, search.path, "all", rule, rules, True)
        if index is not None and not evaluator.builds((*search.path, float(trial.lambdas[index]))):
            index, lacking = None, ""
        search.tables.append(np.array(list(curve.values()), np.float64))
        search.floors.append(trial.floor)
        search.chosen.append(index)
        if index is None:
            search.stop_reason = (
                f"No threshold for component {number} {lacking}."
                if lacking and not fixed and (rule != "dense" or len(trial.lambdas))
                else f"The data are exhausted: nothing is left for component {number}."
            )
            break
        search.path += (float(trial.lambdas[index]),)
        search.q2.append(float(curve["q2"][index]))
        if fixed or (curve["admissible"][index] and (rule == "gap" or search.q2[-1] > best_q2)):
            kept, best_q2 = number, search.q2[-1]
        elif rule == "q2" and number - kept >= PATIENCE:
            break
    if extra := len(search.path) - kept:
        search.stop_reason = f"Q² was best with {kept} components; {extra} more did not raise it."
    search.path, search.q2 = search.path[:kept], search.q2[:kept]
    return search


def select(evaluator: Evaluator, rules: Rules) -> tuple[Search, dict[str, float]]:
    """The search that gives the model, and the final Q² of every search that was run."""
    names = ("gap", "q2", "dense") if rules.criterion == "auto" else (rules.criterion,)
    searches = [_search(evaluator, name, rules) for name in names]
    lowest = max(0.0, min(1 - search.final_q2 for search in searches))
    winner = next(s for s in searches if 1 - s.final_q2 <= AUTO_MARGIN * lowest + 1e-10)
    return winner, {search.rule: search.final_q2 for search in searches}
