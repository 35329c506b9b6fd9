"""The published search: from bootstrap statistics to thresholds and a number of components.

The statistics are a few thousand numbers, already on the host, so this is plain NumPy.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._diagnostics.cap import is_worth_adding
from ..fit import Path
from ..resampling.scheduler import Array
from ..results import ROWS
from .options import SearchOptions
from .threshold_trials import Mask, ThresholdTrials, Trial

PATIENCE = 3  # components without a new best, after which "q2" stops
CURVE_ERROR = 1e-3  # the largest estimated error that a mean on a curve may keep
_TIE = 1e-10  # ties go to the lowest threshold, whatever the rounding
AUTO_MARGIN = 1.02  # "auto" takes the sparsest search whose error is within this of the lowest


@dataclass
class ThresholdPath:
    """The thresholds that one rule chose. `tables` has the `ROWS` of each component's curve."""

    rule: str
    path: Path = ()
    q2: list[float] = field(default_factory=list)
    tables: list[Array] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)
    chosen: list[int | None] = field(default_factory=list)
    stop_reason: str = ""
    is_cut_short: bool = False  # by `max_components`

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


def _curve(trial: Trial, options: SearchOptions) -> tuple[dict[str, Array], str, Mask]:
    """The rows of a curve, why no threshold is admissible if none is, and what must be exact."""
    summary, (_, _, _, q2_component, _, built) = _summary(trial), trial.statistics
    gain, built_share = summary[5], built.sum(0) / len(built)
    effect, own = gain - options.min_effect * summary[11], summary[3] - options.min_q2
    is_above, is_built = trial.lambdas >= trial.floor, built_share >= options.min_built
    conditions = {
        "lies between the floor and the largest correlation": is_above,
        f"gives a component in {options.min_built:.0%} of the resamples (min_built)": is_built,
        "improves Q²": gain > 0,
        f"gives it a Q² above {options.min_q2:g} (min_q2)": own > 0,
    }
    if options.criterion == "gap":
        conditions["improves Q² by more than chance (min_effect)"] = effect > 0
    holds: Mask = np.logical_and.accumulate(list(conditions.values()))
    lacking = next((text for text, met in zip(conditions, holds, strict=True) if not met.any()), "")

    close = np.zeros_like(is_above)
    if trial.errors.any():
        margin, own_margin = trial.margins
        close = (np.abs(gain) < margin) | (np.abs(own) < own_margin)
        if options.criterion == "gap":
            close |= np.abs(effect) < (1 + 2 * options.min_effect) * margin
        close &= is_above & is_built
        close |= (np.maximum(margin, own_margin) > CURVE_ERROR) | (trial.errors.max(0) >= 1)
    positive = (q2_component > 0).sum(0) / len(built)
    rows = trial.lambdas, *summary[:5], *summary[6:11], positive, built_share, holds[-1]
    return dict(zip(ROWS, rows, strict=True)), lacking, close


def _objective(curve: dict[str, Array], options: SearchOptions, must_go_on: bool) -> Array:
    """The values (L,) to take the largest of; −∞ for a threshold that may not be taken."""
    values, among = curve["q2"], curve["admissible"] > 0
    if options.criterion == "gap" and among.any():
        # An empty component has R² − Q² = 0, so each resample that leaves it empty lowers a
        # threshold's mean. Such thresholds are taken only when there is no other.
        values, everywhere = -curve["gap"], among & (curve["built"] == 1)
        among = everywhere if options.min_built and everywhere.any() else among
    elif must_go_on and not among.any():  # with the least bad threshold
        among = curve["built"] >= options.min_built
        among |= options.n_components is not None and not among.any()
    return np.where(among, values, -np.inf)


def _choose(
    trials: ThresholdTrials, path: Path, kind: str, options: SearchOptions, must_go_on: bool
) -> tuple[Trial, dict[str, Array], str, int | None]:
    """A trial, its curve, what that lacks, and the best threshold.

    The trial is made exact wherever its error could change the choice or an admissibility.
    """
    trial = trials.trial(path, kind)
    while True:
        curve, lacking, close = _curve(trial, options)
        values, margin, index = _objective(curve, options, must_go_on), trial.margins[0], None
        if values.max(initial=-np.inf) > -np.inf:
            index = int(np.argmax(values >= values.max() - _TIE))
            close |= (values + margin >= (values - margin).max() - _TIE) & (margin > 0)
        if not close.any():
            return trial, curve, lacking, index
        trial = trials.refine(path, kind, close)


def _search(trials: ThresholdTrials, options: SearchOptions) -> ThresholdPath:
    """Add components under one rule, which is `options.criterion`: "gap", "q2" or "dense"."""
    rule, fixed = options.criterion, options.n_components is not None
    search = ThresholdPath(rule)
    limit = options.n_components or options.max_components
    kept, best_q2 = 0, 0.0
    search.stop_reason = f"Reached {'n' if fixed else 'max'}_components = {limit}."
    while len(search.path) < limit:
        number = len(search.path) + 1
        kind = "dense" if rule == "dense" else "above"
        must_go_on = rule == "dense" or (rule == "q2" and not fixed)
        trial, curve, lacking, index = _choose(trials, search.path, kind, options, must_go_on)
        if index is None and fixed and rule != "dense":
            trial, curve, _, index = _choose(trials, search.path, "all", options, True)
        if index is not None and not trials.fits.builds(
            (*search.path, float(trial.lambdas[index]))
        ):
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


def _would_go_on(trials: ThresholdTrials, search: ThresholdPath, options: SearchOptions) -> bool:
    """Whether a search that has ended at `max_components` would clearly gain from one more."""
    if options.n_components is not None or len(search.path) < options.max_components:
        return False
    kind = "dense" if search.rule == "dense" else "above"
    options = replace(options, criterion=search.rule)
    trial, curve, _, index = _choose(trials, search.path, kind, options, False)
    return (
        index is not None
        and is_worth_adding(search.final_q2, float(curve["q2"][index]), len(search.path))
        and trials.fits.builds((*search.path, float(trial.lambdas[index])))
    )


def select(
    trials: ThresholdTrials, options: SearchOptions
) -> tuple[ThresholdPath, dict[str, float]]:
    """The search that gives the model, and the final Q² of every search that was run."""
    names = ("gap", "q2", "dense") if options.criterion == "auto" else (options.criterion,)
    searches = [_search(trials, replace(options, criterion=name)) for name in names]
    lowest = max(0.0, min(1 - search.final_q2 for search in searches))
    winner = next(s for s in searches if 1 - s.final_q2 <= AUTO_MARGIN * lowest + 1e-10)
    winner.is_cut_short = _would_go_on(trials, winner, options)
    return winner, {search.rule: search.final_q2 for search in searches}
