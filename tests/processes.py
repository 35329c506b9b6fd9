"""Ranks as gloo processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import torch

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def run_ranks(module, size, folder):
    """What each rank of `python -m module RANK SIZE FOLDER` has saved."""
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", module, str(rank), str(size), folder],
            cwd=Path(__file__).parents[1],
            env=os.environ | LOOPBACK,
        )
        for rank in range(size)
    ]
    try:
        assert [process.wait(timeout=180) for process in processes] == [0] * size
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(size)]
