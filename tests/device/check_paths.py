"""Every public path on the mock device, beside the same on the CPU."""

import io
import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

from tests.device.mock import DEVICE, counting
from tests.device.paths import CPU, PATHS, Data, Sparse, assert_alike, leaves
from torch_ddspls import DDSPLS, datasets

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
#: CUDA refuses these under deterministic algorithms; `kthvalue` only before torch 2.10.
NONDETERMINISTIC = {"median", "nanmedian", "kthvalue", "histc", "put_"}
#: By criterion, the most launches, waits and uploads of a fit of 200 × 1000.
BUDGETS = {"gap": (2000, 38, 21), "prune": (8500, 85, 60), "predict": (4000, 40, 40)}


@pytest.mark.parametrize("path", PATHS)
def test_a_path_gives_what_the_cpu_gives(path):
    with counting(other_answers=True) as seen:
        found = PATHS[path](Data(DEVICE))
    assert seen.launches
    assert [key for key in seen.launches if key[1] in NONDETERMINISTIC] == []
    assert_alike(found, PATHS[path](Data(CPU)))


@pytest.mark.parametrize(
    ("q", "criterion"), [(9, "gap"), (45, "gap"), (45, "prune"), (45, "predict")]
)
def test_many_responses(q, criterion):
    with counting(other_answers=True):
        both = [Data(device, q=q) for device in (DEVICE, CPU)]
        assert_alike(*(Sparse(criterion=criterion).fit(d.X, d.Y) for d in both))


@pytest.mark.parametrize("path", ["predict, max_features", "CCR lda", "FastICA", "PanelGLMM"])
def test_reports_and_files(path):
    model = PATHS[path](Data(DEVICE))
    model = model[0] if isinstance(model, tuple) else model
    pyplot.close(model.plot())
    for kind in ("npz", "json", "csv"):
        model.export_weights(io.BytesIO(), format=kind)
    model.save(file := io.BytesIO())
    for device in (CPU, DEVICE):
        loaded = type(model).load(io.BytesIO(file.getvalue()), device=device)
        assert loaded.x_mean_.device == device
        assert_alike(loaded, model, 0)


def test_moving_a_model():
    host, model = Data(CPU), DDSPLS([0.2])
    expected = model.fit(host.X, host.Y)(host.X)
    assert_alike(model.to(DEVICE)(host.X), expected)
    assert model.fit(host.X, host.Y).coef_.device == DEVICE
    assert model.cpu()(host.X.to(DEVICE)).is_cpu


@pytest.mark.parametrize("refit", [True, False])
def test_the_moments_move_with_the_model(refit):
    d = Data(DEVICE)
    model = DDSPLS([0.2]).partial_fit(d.X, d.Y, refit=refit)
    before, after = model.moments(), torch.nn.Sequential(model).cpu()[0].moments()
    assert all(v.is_cpu for v in leaves(after).values() if isinstance(v, torch.Tensor))
    assert_alike(after, before, 0)
    assert model.to(DEVICE).moments()["buckets"]["scatter"].device == DEVICE


@pytest.mark.parametrize("criterion", BUDGETS)
def test_a_fit_makes_few_launches_and_waits(criterion):
    X, Y = (v.to(DEVICE) for v in datasets.make_latent(200, 1000, random_state=0))
    with counting() as seen:
        DDSPLS(criterion=criterion, random_state=0, progress=False).fit(X, Y)
    launches, waits, uploads = BUDGETS[criterion]
    assert seen.launches.total() <= launches, seen.launches.most_common(10)
    assert seen.waits.total() <= waits, seen.waits.most_common(10)
    assert seen.uploads.total() <= uploads, seen.uploads.most_common(10)


def test_the_command_for_a_gpu_reports_parity_and_a_difference(monkeypatch, capsys):
    script = Path(__file__).parents[2] / "benchmarks" / "gpu.py"
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setitem(PATHS, "wrong", lambda d: d.X + d.X.is_cpu)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["gpu.py", "--device", "mock", *arguments])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(str(script), run_name="__main__")
        return ended.value.code, capsys.readouterr().out

    code, text = run("--paths", "lambdas", "--shapes", "30,20,1", "--criteria", "gap")
    assert code == 0 and "1 of 1 paths agree" in text and "30 × 20, 1" in text
    code, text = run("--paths", "lambdas", "wrong", "--shapes")
    assert code == 1 and "1 of 2 paths agree" in text and "wrong: AssertionError" in text
