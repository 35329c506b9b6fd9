"""Files that are written whole or not at all."""

import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias, cast

PathLike: TypeAlias = str | os.PathLike[str]
File: TypeAlias = PathLike | IO[bytes]


def as_path(file: File, method: str) -> PathLike | None:
    """The path, or None for a binary file object that has this `method`."""
    if isinstance(file, io.TextIOBase):
        raise TypeError(f'The file is open for text. Open it with "{method[0]}b".')
    if isinstance(file, str | bytes | os.PathLike):
        return os.fsdecode(file)
    if not hasattr(file, method):
        raise TypeError(f"path must be a path or a binary file object; got {file!r}.")
    return None


def describe(file: File) -> str:
    """The name of a path or a file object in an error message."""
    return str(file) if isinstance(file, str | os.PathLike) else "The file"


@contextmanager
def atomic_write(destination: File) -> Iterator[IO[bytes]]:
    """Open a file that replaces a path, or goes into a file object, only once it is complete."""
    if (path := as_path(destination, "write")) is None:
        with io.BytesIO() as content:
            yield content
            cast(IO[bytes], destination).write(content.getvalue())
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
