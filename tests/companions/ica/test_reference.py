"""Against R's fastICA and scikit-learn, and Kent's worked example."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.reference import read_csv, read_json
from torch_ddspls import FastICA, functional

from .problems import mixtures, worked_example

CONVERGED = [86.843506, 13.156494]


@pytest.mark.parametrize("name", ["ica_example", "ica_three_sources"])
@pytest.mark.parametrize("index", [0, 1], ids=["logcosh", "exp"])
def test_matrices_from_r(name, index, device):
    case = read_json("pls-ccr-ica/ica_expected.json")[name][index]
    header, table = read_csv(f"pls-ccr-ica/{name}.csv")
    X = table[:, [column.startswith("x") for column in header]].to(device)
    options = {key: case[key] for key in ("n_components", "algorithm", "fun")}
    for seed in range(5):
        model = FastICA(**options, tol=1e-14, random_state=seed).fit(X)
        assert_close(model.pve_, X.new_tensor(case["pve"]), atol=1e-5, rtol=0)
        assert_close(model.mixing_, X.new_tensor(case["mixing"]), atol=1e-6, rtol=0)
        assert_close(model.x_rotations_, X.new_tensor(case["unmixing"]), atol=1e-6, rtol=0)


def test_published_example():
    S, X = worked_example()
    assert_close(torch.cat([S, X], 1), read_csv("pls-ccr-ica/ica_example.csv")[1])
    published = read_json("pls-ccr-ica/ica_expected.json")["published_pve"]
    model = FastICA(random_state=0).fit(X)
    assert model.pve_.tolist() == pytest.approx(published, abs=5e-3)
    assert torch.corrcoef(torch.stack([model(X)[:, 0], S[:, 1]]))[0, 1] > 0.99  # the triangle


def turned(X, angle, **options):
    c, s = math.cos(angle), math.sin(angle)
    return functional.fit_ica(X, w_init=[[c, s], [-s, c]], **options)


def test_worked_example_from_any_start(dtype):
    X = worked_example()[1].to(dtype)
    fits = [turned(X, math.pi / 2 * step / 90) for step in range(90)]
    fits += [functional.fit_ica(X, random_state=seed) for seed in range(30)]
    fits += [functional.fit_ica(X, w_init=w) for w in (torch.zeros(2, 2), torch.ones(2, 2))]
    tolerance = 1e-4 if dtype == torch.float64 else 5e-3
    for fit in fits:
        assert fit.converged
        assert fit.pve.tolist() == pytest.approx(CONVERGED, abs=tolerance)


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_a_start_beside_the_repelling_fixed_point_does_not_stop_there():
    X = worked_example()[1]
    angles = [math.pi / 2 * step / 360 for step in range(360)]
    slow = [a for a in angles if turned(X, a, tol=1e-3, max_iter=1).converged]
    wrong = [a for a in slow if turned(X, a, max_iter=1).pve[0] < 80]
    assert wrong  # starts from which one step is small, though the answer is far off
    for angle in wrong:
        assert float(turned(X, angle, tol=1e-3).pve[0]) == pytest.approx(CONVERGED[0], abs=0.2)


def test_deflation_has_two_answers():
    X = worked_example()[1]
    fits = [functional.fit_ica(X, algorithm="deflation", random_state=s) for s in range(12)]
    assert {round(float(fit.pve[0]), 3) for fit in fits} == {83.216, 88.552}


def test_pve_of_the_true_sources():
    S, X = worked_example()
    pve = functional.percent_variance_explained(S, [[-0.141, -0.301], [-0.293, 0.603]], X)
    assert pve.tolist() == pytest.approx([14.65, 88.64], abs=5e-3)


@pytest.mark.parametrize("algorithm", ["parallel", "deflation"])
@pytest.mark.parametrize(("fun", "alpha"), [("logcosh", 1.0), ("logcosh", 1.7), ("exp", 1.0)])
def test_equals_scikit_learn_from_the_same_start(algorithm, fun, alpha):
    decomposition = pytest.importorskip("sklearn.decomposition")
    X = mixtures(600, 4, 6)[1]
    centred = X - X.mean(0)
    U, _, V = torch.linalg.svd(centred, full_matrices=False)
    white = (U * V.gather(1, V.abs().argmax(1, keepdim=True)).sign().T)[:, :4] * 600**0.5
    # scikit-learn's deflation takes a row's first step before making it orthogonal to the others,
    # so only a start near a solution leads both to the signals in the same order.
    start = FastICA(random_state=0).fit_transform(X).T @ white / 600 + 0.05
    options = {"algorithm": algorithm, "fun": fun, "tol": 1e-14, "w_init": start}
    ours = FastICA(4, alpha=alpha, **options).fit(X)
    options.update(w_init=options["w_init"].numpy(), fun_args={"alpha": alpha}, whiten=False)
    S = torch.from_numpy(decomposition.FastICA(**options).fit_transform(white.numpy()))
    pve, order = functional.percent_variance_explained(S, S.T @ centred / 600, X).sort(0, True)
    assert_close(ours.pve_, pve, atol=1e-4, rtol=0)
    assert_close(ours.transform(X).abs(), S[:, order].abs(), atol=1e-5, rtol=0)
