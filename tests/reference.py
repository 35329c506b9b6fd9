"""Data and expected values from outside programs, kept beside the checkout for their licences."""

import csv
import json
import os
from pathlib import Path

import pytest
import torch

FOLDER = Path(
    os.environ.get("DDSPLS_REFERENCE", Path(__file__).resolve().parents[2] / "shared" / "reference")
)


def path(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"the reference file {name} is not beside the checkout")
    return FOLDER / name


def read_json(name):
    return json.loads(path(name).read_text())


def read_csv(name):
    """The column names and a float64 tensor."""
    with path(name).open(newline="") as file:
        header, *rows = csv.reader(file)
    return header, torch.tensor([[float(c) for c in row] for row in rows], dtype=torch.float64)


def read_blocks(name):
    """X and Y of a ddsPLS data set."""
    return read_csv(f"ddspls/{name}_X.csv")[1], read_csv(f"ddspls/{name}_Y.csv")[1]
