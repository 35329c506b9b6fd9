"""Named arrays over named axes, and their `.npz`, `.json` and `.csv` files.

`Model.export_weights` writes what its `_weights` hook returns. The base classes declare the axes
"feature", "component" and "target", and a family adds its own axes and arrays. An array is called
as its attribute, less the underscore. Names are part of the file format.
"""

import io
import itertools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._inputs.options import check_choice
from ..._runtime.writing import File, as_path, atomic_write
from ..values import host, jsonable

FORMAT = "torch_ddspls.weights"
VERSION = 1
#: A spreadsheet reads a cell that begins with one of these as a formula.
_FORMULA_SIGNS = tuple("=+-@＝＋－＠")


def _text_cell(text: str) -> str:
    """Quoted text. Dropping one leading apostrophe always gives the original back."""
    if text.lstrip().startswith(_FORMULA_SIGNS) or text.startswith(("'", "\t", "\r", "\n")):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"'


def _cell(value: Any) -> str:
    if isinstance(value, int | float):
        return repr(int(value) if isinstance(value, bool) else value)
    return _text_cell(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


class Weights:
    """What a model exports.

    Attributes:
        info: Single values, and short lists, that JSON can carry.
        names: The labels along each axis. A CSV file has a row for each label.
        arrays, axes: Each array, and the names of its axes.
    """

    def __init__(self, model: str) -> None:
        self.info: dict[str, Any] = {"format": FORMAT, "version": VERSION, "model": model}
        self.names: dict[str, list[str]] = {}
        self.arrays: dict[str, NDArray[Any]] = {}
        self.axes: dict[str, tuple[str, ...]] = {}

    def add_axis(self, axis: str, labels: Iterable[object]) -> None:
        """Declare an axis. In CSV, an array runs down the one of its axes declared first."""
        self.names[axis] = [str(label) for label in labels]
        for last in ("target", "component"):  # these come after all others
            if last in self.names:
                self.names[last] = self.names.pop(last)

    def take(self, model: object, names: str, *axes: str) -> None:
        """Add the attributes of `model` that the words of `names` stand for."""
        for name in names.split():
            self.add(name, getattr(model, f"{name}_"), *axes)

    def add(self, name: str, values: Any, *axes: str) -> None:
        """Add or replace an array of numbers or booleans; without axes, a single one."""
        array, shape = host(values), tuple(len(self.names[axis]) for axis in axes)
        if array.shape != shape or array.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must hold numbers in the shape {shape} of its axes {axes}; "
                f"got {array.dtype} in {array.shape}."
            )
        self.arrays[name], self.axes[name] = array, axes

    def write(self, path: File, format: str | None = None) -> None:
        """Write one file, atomically, in the `format`, or in the one that its extension names."""
        writers = {"npz": self._write_npz, "json": self._write_json, "csv": self._write_csv}
        if format is None:
            name = as_path(path, "write") or str(getattr(path, "name", ""))
            if (format := Path(name).suffix.lower()[1:]) not in writers:
                raise ValueError(
                    f"path must end in .npz, .json or .csv; got {name or path!r}. Or pass format."
                )
        check_choice("format", format, tuple(writers))
        with atomic_write(path) as file:
            writers[format](file)

    def _write_npz(self, file: IO[bytes]) -> None:
        entries: dict[str, Any] = {
            **self.arrays,
            **{f"{axis}_names": np.array(labels, str) for axis, labels in self.names.items()},
            "info": np.array(json.dumps(jsonable(self.info))),
            "axes": np.array(json.dumps(self.axes)),
        }
        np.savez_compressed(file, **entries)

    def _write_json(self, file: IO[bytes]) -> None:
        names = {f"{axis}_names": labels for axis, labels in self.names.items()}
        content = {"info": self.info, "axes": self.axes, **names, **self.arrays}
        lines = (
            f"{json.dumps(key)}: {json.dumps(jsonable(value), allow_nan=False)}"
            for key, value in content.items()
        )
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())

    def _blocks(self, axis: str) -> Iterator[tuple[list[str], NDArray[Any]]]:
        """The headers and the (labels, headers) values of the arrays that run down `axis`."""
        for name, axes in self.axes.items():
            if axes and min(axes, key=list(self.names).index) == axis:
                position = axes.index(axis)
                others = [self.names[other] for other in axes[:position] + axes[position + 1 :]]
                headers = [
                    name + "".join(f"[{label}]" for label in labels)
                    for labels in itertools.product(*others)
                ]
                values = np.moveaxis(self.arrays[name], position, 0)
                yield headers, values.reshape(len(values), len(headers))

    def _csv_rows(self) -> Iterator[list[str]]:
        blocks = {axis: list(self._blocks(axis)) for axis in self.names}
        headers = {axis: [h for part, _ in blocks[axis] for h in part] for axis in blocks}
        total, before = sum(map(len, headers.values())), 0
        yield list(map(_text_cell, ["axis", "name", *itertools.chain(*headers.values()), "value"]))
        for axis, labels in self.names.items():
            after = total - before - len(headers[axis]) + 1
            for row, label in enumerate(labels):
                cells = [_cell(v) for _, values in blocks[axis] for v in values[row].tolist()]
                yield [_text_cell(axis), _text_cell(label), *[""] * before, *cells, *[""] * after]
            before += len(headers[axis])
        singles = {name: array for name, array in self.arrays.items() if not array.ndim}
        for name, value in jsonable(singles | self.info).items():
            yield [_text_cell("info"), _text_cell(name), *[""] * total, _cell(value)]

    def _write_csv(self, file: IO[bytes]) -> None:
        # Excel takes a file for UTF-8 only if it begins with the byte order mark.
        text = io.TextIOWrapper(file, "utf-8-sig", "backslashreplace", newline="")
        try:
            text.writelines(",".join(row) + "\r\n" for row in self._csv_rows())
        finally:
            text.detach()
