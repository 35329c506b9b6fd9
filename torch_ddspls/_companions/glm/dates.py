"""Dates as whole steps along one evenly spaced calendar."""

import datetime
import itertools
import math
from collections.abc import Sequence
from typing import Any, TypedDict

from ..._inputs.arrays import Data
from ..._inputs.labels import Labels, read_labels

MAX_STEPS = 2000  # the time effects have a dense covariance
_EPOCH = datetime.datetime(1970, 1, 1)
_SLACK = 0.01  # of a step, for decimal dates such as 2020.0833


class Calendar(TypedDict):
    """Step k lies at `origin + k * step`, counted in "number", "month", "second" or "UTC second".

    Seconds are those of local time, so that a change to summer time leaves days evenly spaced.
    """

    unit: str
    origin: float
    step: float


def _parse(label: Any) -> float | datetime.datetime:
    if isinstance(label, int | float) and math.isfinite(label):
        return label
    if hasattr(label, "to_timestamp"):  # a pandas Period
        label = label.to_timestamp()
    if isinstance(label, datetime.date):
        offset = label.utcoffset() if isinstance(label, datetime.datetime) else None
        zone = None if offset is None else datetime.timezone(offset)
        return datetime.datetime(*label.timetuple()[:6], getattr(label, "microsecond", 0), zone)
    if isinstance(label, str):
        for suffix in ("", "-01", "-01-01"):
            try:
                return _parse(datetime.datetime.fromisoformat(label + suffix))
            except ValueError:
                continue
    raise TypeError(
        f"dates has {label!r}. Pass numbers, dates, or ISO text such as '2024-03' or '2024-03-31'."
    )


def _count(date: float | datetime.datetime, unit: str) -> float:
    if not isinstance(date, datetime.datetime):
        return date
    if unit == "month":
        return 12 * date.year + date.month - 1
    seconds, offset = (date.replace(tzinfo=None) - _EPOCH).total_seconds(), date.utcoffset()
    if unit == "second":
        return seconds
    if offset is None:
        raise TypeError(f"dates has {date}, but the model was fitted on times with a time zone.")
    return seconds - offset.total_seconds()


def locate_dates(labels: Labels, calendar: Calendar) -> list[int]:
    """The step of each row. New dates may lie before or after those of the fit."""
    steps = []
    for label in labels.levels:
        date = _parse(label)
        if isinstance(date, datetime.datetime) == (calendar["unit"] == "number"):
            kind = "numbers" if calendar["unit"] == "number" else "calendar dates"
            raise TypeError(f"dates has {label!r}, but the model was fitted on {kind}.")
        position = (_count(date, calendar["unit"]) - calendar["origin"]) / calendar["step"]
        if abs(position - round(position)) > _SLACK:
            unit = "" if calendar["unit"] == "number" else f" {calendar['unit']}s"
            raise ValueError(
                f"The date {label!r} is not a whole number of steps of {calendar['step']:g}{unit} "
                "from the first date of the fit. Number the dates 0, 1, 2, ..., leaving any gaps."
            )
        steps.append(round(position))
    return [steps[code] for code in labels.codes.tolist()]


def _make_calendar(levels: Sequence[Any]) -> Calendar:
    dates = sorted({_parse(label) for label in levels}, key=lambda date: _count(date, "second"))
    if len(dates) < 2:
        raise ValueError(f"dates has the one date {levels[0]!r}; a time effect needs at least 2.")
    moments = [date for date in dates if isinstance(date, datetime.datetime)]
    unit = "second" if moments else "number"
    if moments and len({(date.year, date.month) for date in moments}) == len(moments):
        gaps = [(later - date).days for date, later in itertools.pairwise(moments)]
        same_day = len({date.day for date in moments}) == 1
        # Month ends, or the working days nearest to them, are months too; four weeks are not.
        at_edge = all(d.day >= 26 for d in moments) or all(d.day <= 4 for d in moments)
        if same_day or (at_edge and set(gaps) != {28}):
            unit = "month"
    if len({date.time() for date in moments}) > 1 and all(date.tzinfo for date in moments):
        unit = unit.replace("second", "UTC second")  # hours are evenly spaced only there
    counts = sorted(_count(date, unit) for date in dates)
    differences = [later - count for count, later in itertools.pairwise(counts)]
    if all(difference == round(difference) for difference in differences):
        step: float = math.gcd(*map(round, differences))
    else:  # the whole span gives the step more exactly than one rounded gap does
        ratios = [difference / min(differences) for difference in differences]
        exact = (k for k in range(1, 101) if all(abs(k * r - round(k * r)) < 1e-6 for r in ratios))
        parts = next(exact, 1)
        step = sum(differences) / sum(round(parts * ratio) for ratio in ratios)
    return {"unit": unit, "origin": counts[0], "step": step}


def read_dates(dates: Data, n_rows: int) -> tuple[list[int], Calendar, Labels]:
    """Each row's step from the first date, the calendar that the dates imply, and their labels."""
    labels = read_labels(dates, "dates", n_rows)
    calendar = _make_calendar(labels.levels)
    steps = locate_dates(labels, calendar)
    if max(steps) >= MAX_STEPS:
        raise ValueError(
            f"dates spans {max(steps) + 1} evenly spaced steps, and at most {MAX_STEPS} can be "
            "fitted. Round the dates to a coarser unit."
        )
    return steps, calendar, labels


def calendar_labels(calendar: Calendar, count: int) -> list[Any]:
    """A number or ISO text for each of the first `count` steps."""
    counts = [calendar["origin"] + k * calendar["step"] for k in range(count)]
    if calendar["unit"] == "number":
        return counts
    if calendar["unit"] == "month":
        return [f"{int(months) // 12:04d}-{int(months) % 12 + 1:02d}" for months in counts]
    moments = (_EPOCH + datetime.timedelta(seconds=seconds) for seconds in counts)
    if calendar["unit"] == "UTC second":
        return [f"{moment.isoformat()}+00:00" for moment in moments]
    return [moment.isoformat().removesuffix("T00:00:00") for moment in moments]
