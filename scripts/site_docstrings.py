"""A Griffe extension that lets one docstring entry describe several names, as in "X, Y: …"."""

import re
from typing import Any

import griffe

ENTRY = re.compile(r"^ {4}\w+(, \w+)+:", re.MULTILINE)


class SharedEntries(griffe.Extension):
    """Joins the names by no-break spaces. Griffe reads what follows a plain space as a type."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if docstring := obj.docstring:
            docstring.value = ENTRY.sub(lambda m: m[0].replace(", ", ",\u00a0"), docstring.value)
