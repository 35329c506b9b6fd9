"""Every example runs to its end, as a user would start it."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.networks import tiny

ROOT = Path(__file__).resolve().parents[2]
NEEDS = {"digits_encoder": "sklearn", "fermentation": "chemotools", "tutorial": "chemotools"}
#: What an example must print, where more than that it prints anything.
PRINTS = {
    "quickstart": r"R² on 200 new rows: 0\.59",
    "digits_encoder": r"trained encoder: +0\.9[5-9]",
    "fermentation": r'(?s)DDSPLS, "gap" +\d.*dense PLS +\d',
}


def run(arguments, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    "name",
    sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"distributed", "probe_layers"}),
)
def test_example(name, tmp_path):
    pytest.importorskip(NEEDS.get(name, "torch"))
    assert re.search(PRINTS.get(name, r"\d"), run([ROOT / f"examples/{name}.py"], tmp_path))


def test_probe_layers_on_a_tiny_network(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    tiny.network("dinov2").save_pretrained(tmp_path)
    printed = run([ROOT / "examples/probe_layers.py", tmp_path], tmp_path)
    assert re.search(r"all of these +0\.[5-9]\d+ \(32\) +0\.[5-9]", printed)


def test_torchrun_example(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node", 2]
    address = ["--master-addr", "127.0.0.1", "--master-port", port]
    printed = run([*launch, *address, ROOT / "examples/distributed.py"], tmp_path)
    first, second = re.findall(r"rank \d: (thresholds.*)", printed)
    assert first == second
