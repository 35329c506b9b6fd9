"""Runs the `check_*.py` files in a process of their own, since the mock device cannot be removed.

To run some of them directly: `pytest tests/device/check_paths.py -k predict`.
"""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch has no devices that are written in Python",
)
def test_on_the_mock_device():
    folder = Path(__file__).parent
    files = sorted(folder.glob("check_*.py"))
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *files]
    assert files  # or else the whole suite would run
    done = subprocess.run(command, cwd=folder.parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
