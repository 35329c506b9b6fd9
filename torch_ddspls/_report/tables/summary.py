"""`Summary` and `Table`: what `model.summary()` returns.

Keys are public and stay for good: write them in snake_case, and give None for what a fit lacks.
Put the most important rows first, since a display shows only the first `max_rows`.
"""

import json
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any, TypeVar

from ..values import counted, jsonable, one_line, width

T = TypeVar("T")
_CELL_WIDTH = 32
_LINE_WIDTH = 100
_MAX_COLUMNS = 12
_MINUS_ZERO = re.compile(r"^-(?=[0.]+(%|e[+-]0+)?$)")


def _show(value: Any, spec: str | None = None) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        text = format(value, spec or ("d" if isinstance(value, int) else ".4g"))
        if text[-4:-1] == "e+0" and abs(value) < 1e7:  # 3251 reads better than 3.25e+03
            text = format(value, "+.0f" if text[0] == "+" else ".0f")
        return _MINUS_ZERO.sub("", text)
    if isinstance(value, dict):
        return ", ".join(f"{one_line(key)} {_show(item, spec)}" for key, item in value.items())
    if isinstance(value, list):
        rest = ["…"] * (len(value) > _MAX_COLUMNS)
        return ", ".join([_show(item, spec) for item in value[:_MAX_COLUMNS]] + rest) or "-"
    return one_line(value)


def _align(rows: list[list[str]], left: list[bool]) -> list[str]:
    sizes = [max(map(width, column)) for column in zip(*rows, strict=True)]

    def pad(cell: str, size: int, is_left: bool) -> str:
        space = " " * (size - width(cell))
        return cell + space if is_left else space + cell

    return ["  ".join(map(pad, row, sizes, left)).rstrip() for row in rows]


def _html_row(tag: str, cells: list[str], left: list[bool]) -> str:
    sides = ["left" if is_left else "right" for is_left in left]
    # A notebook typesets what stands between two dollar signs of one element.
    texts = [escape(cell).replace("$", "<span>$</span>") for cell in cells]
    row = (f'<{tag} style="text-align:{s}">{t}</{tag}>' for s, t in zip(sides, texts, strict=True))
    return f"<tr>{''.join(row)}</tr>"


def _html_text(tag: str, text: str) -> str:
    return f"<{tag}>{escape(one_line(text)).replace('$', '<span>$</span>')}</{tag}>"


def _lookup(entries: Mapping[str, T], key: str, noun: str) -> T:
    if key not in entries:
        raise KeyError(f"There is no {noun} {key!r}. Choose from {list(entries)}.")
    return entries[key]


class _Displayed:
    """What a `Table` and a `Summary` share: how values are displayed, and the JSON form."""

    to_text: Callable[..., str]
    to_dict: Callable[..., dict[str, Any]]
    _headers: dict[str, str]
    _formats: dict[str, str]

    def _cells(self, key: str, values: list[Any]) -> list[str]:
        """The header of `key`, and then the text of each value."""
        header = self._headers.get(key, key.replace("_", " "))
        return [header, *(_show(value, self._formats.get(key)) for value in values)]

    def __repr__(self) -> str:
        return self.to_text()

    def to_json(self, *, indent: int | None = None) -> str:
        """`to_dict` as strict JSON, in which a value that is not finite is null.

        Examples:
            >>> Table("Fit", {"q2": [0.5, float("nan")]}).to_json()
            '{"q2": [0.5, null]}'
        """
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)


class Table(_Displayed):
    """Named columns of one length. A display shows the first rows; the data forms hold all.

    `table[key]` is a column as a list, and `len(table)` the number of rows.

    Args:
        title: The heading.
        columns: Sequences (rows,) by key. One given as None is all None, and is not displayed.
        headers, formats: By key, the text and the format specification to display.
        max_rows: The rows that a display shows.
        hidden: The keys that a display leaves out.

    Attributes:
        title: The heading.
        columns: The lists by key, with None for a value that is missing or not finite.

    Examples:
        >>> table = Table("Fit", {"name": ["a", "b"], "q2": [0.5, 0.25]}, headers={"q2": "Q²"})
        >>> table
        Fit
        name    Q²
        a      0.5
        b     0.25
        >>> table["q2"]
        [0.5, 0.25]
    """

    def __init__(
        self,
        title: str,
        columns: Mapping[str, Any],
        *,
        headers: Mapping[str, str] | None = None,
        formats: Mapping[str, str] | None = None,
        max_rows: int = 15,
        hidden: Iterable[str] = (),
    ) -> None:
        lengths = {key: len(values) for key, values in columns.items() if values is not None}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of {title!r} differ in length: {lengths}.")
        self._length, hidden = max(lengths.values(), default=0), set(hidden)
        self.title = title
        self.columns: dict[str, list[Any]] = {
            key: [None] * self._length if values is None else jsonable(values)
            for key, values in columns.items()
        }
        self._given = list(lengths)  # a column given as None is in the data forms only
        self._brief = [key for key in lengths if key not in hidden]
        self._headers, self._formats = dict(headers or {}), dict(formats or {})
        self._max_rows = max_rows

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, key: str) -> list[Any]:
        return list(_lookup(self.columns, key, "column"))

    def _display(self, whole: bool = False) -> tuple[list[list[str]], list[bool], str]:
        """The header and rows to show, which columns align left, and what was left out."""
        keys = self._given if whole else self._brief[:_MAX_COLUMNS]
        count = len(self) if whole else min(len(self), self._max_rows)
        columns = [self._cells(key, self.columns[key][:count]) for key in keys]
        limit = None if whole else _CELL_WIDTH
        rows = [[one_line(cell, limit) for cell in row] for row in zip(*columns, strict=True)]
        left = [any(isinstance(v, str | list) for v in self.columns[key][:count]) for key in keys]
        hidden = {"more row": len(self) - count, "more column": len(self._brief) - len(keys)}
        rest = " and ".join(counted(number, noun) for noun, number in hidden.items() if number)
        return rows, left, rest and f"… {rest}"

    def to_text(self, *, whole: bool = False) -> str:
        """The aligned text that `print` shows, or with `whole` all of it, uncut.

        Examples:
            >>> Table("Long", {"i": range(100)}).to_text(whole=True).split()[-1]
            '99'
        """
        rows, left, rest = self._display(whole)
        lines = _align(rows, left) if len(self) else ["(none)"]
        return "\n".join([one_line(self.title), *lines, *filter(None, [rest])])

    def _repr_html_(self) -> str:
        title = _html_text("h4", self.title)
        if not len(self):
            return title + _html_text("p", "(none)")
        (header, *rows), left, rest = self._display()
        body = "".join(_html_row("td", row, left) for row in rows)
        return (
            f"{title}<table><thead>{_html_row('th', header, left)}</thead>"
            f"<tbody>{body}</tbody></table>{rest and _html_text('p', rest)}"
        )

    def to_dict(self) -> dict[str, list[Any]]:
        """A copy of all columns, which `polars.DataFrame` also takes.

        Examples:
            >>> Table("Fit", {"q2": [0.5, float("nan")]}).to_dict()
            {'q2': [0.5, None]}
        """
        return {key: jsonable(values) for key, values in self.columns.items()}

    def to_pandas(self) -> Any:
        """All rows as a `pandas.DataFrame`, with the keys as column names. Needs pandas.

        Examples:
            >>> Table("Fit", {"name": ["a", "b"], "q2": [0.5, 0.25]}).to_pandas().shape
            (2, 2)
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: install it, or use to_dict.") from error
        empty = [key for key, values in self.columns.items() if all(v is None for v in values)]
        return pandas.DataFrame(self.columns).astype(dict.fromkeys(empty, float))


class Summary(_Displayed):
    """The report on a fit. It prints as text, and renders as HTML in a notebook.

    `summary[key]` is one of the tables. `headers`, `formats` and `hidden` steer the display of
    the facts, as they do that of the columns of a `Table`.

    Attributes:
        title: The heading.
        facts: Single values by key. Those that are None are not displayed.
        tables: Each `Table` by key.
        notes: Sentences, such as why a search stopped.

    Examples:
        >>> table = Table("Components", {"component": [1], "q2": [0.5]})
        >>> Summary("Model", {"n_samples": 40}, {"components": table}, notes=["It converged."])
        Model
        n samples  40
        <BLANKLINE>
        Components
        component   q2
                1  0.5
        <BLANKLINE>
        It converged.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        tables: Mapping[str, Table],
        *,
        notes: Iterable[str] = (),
        headers: Mapping[str, str] | None = None,
        formats: Mapping[str, str] | None = None,
        hidden: Iterable[str] = (),
    ) -> None:
        self.title, self._hidden = title, set(hidden)
        self.facts: dict[str, Any] = jsonable(facts)
        self.tables = dict(tables)
        self.notes = list(notes)
        self._headers, self._formats = dict(headers or {}), dict(formats or {})

    def __getitem__(self, key: str) -> Table:
        return _lookup(self.tables, key, "table")

    def _fact_rows(self) -> list[list[str]]:
        shown = ((key, value) for key, value in self.facts.items() if key not in self._hidden)
        return [self._cells(key, [value]) for key, value in shown if value is not None]

    def to_text(self, *, whole: bool = False) -> str:
        """The aligned text that `print` shows, or with `whole` every row of every table.

        Examples:
            >>> Summary("Model", {"n_samples": 40}, {}).to_text().splitlines()
            ['Model', 'n samples  40']
        """
        head = "\n".join([one_line(self.title), *_align(self._fact_rows(), [True, True])])
        tables = [table.to_text(whole=whole) for table in self.tables.values()]
        notes = "\n".join(textwrap.fill(one_line(note), _LINE_WIDTH) for note in self.notes)
        return "\n\n".join(filter(None, [head, *tables, notes]))

    def _repr_html_(self) -> str:
        facts = "".join(_html_row("td", row, [True, True]) for row in self._fact_rows())
        parts = [
            _html_text("h3", self.title),
            f"<table><tbody>{facts}</tbody></table>",
            *(table._repr_html_() for table in self.tables.values()),
            *(_html_text("p", note) for note in self.notes),
        ]
        return f"<div>{''.join(parts)}</div>"

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain values, under "title", "facts", "tables" and "notes".

        Examples:
            >>> Summary("Model", {"n_samples": 40}, {}).to_dict()
            {'title': 'Model', 'facts': {'n_samples': 40}, 'tables': {}, 'notes': []}
        """
        return {
            "title": self.title,
            "facts": jsonable(self.facts),
            "tables": {key: table.to_dict() for key, table in self.tables.items()},
            "notes": list(self.notes),
        }

    def to_pandas(self) -> dict[str, Any]:
        """A `pandas.DataFrame` for each table, by key. Needs pandas.

        Examples:
            >>> Summary("Model", {}, {"fit": Table("Fit", {"q2": [0.5]})}).to_pandas()["fit"].shape
            (1, 1)
        """
        return {key: table.to_pandas() for key, table in self.tables.items()}
