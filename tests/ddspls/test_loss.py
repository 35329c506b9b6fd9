"""`OOBLoss`: its value, the batches that it copes with, and that it trains an encoder."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.testing import assert_close

from torch_ddspls import DDSPLS, DDSPLSClassifier, FitWarning, OOBLoss, functional
from torch_ddspls._inputs.splits.resampling import draw_indices

pytestmark = pytest.mark.filterwarnings("error::torch_ddspls.FitWarning")

RANDOM, LABELS = torch.Generator().manual_seed(0), torch.arange(48) % 4
X = torch.randn(48, 6, generator=RANDOM, dtype=torch.float64) + 2 * one_hot(LABELS, 6)
Y = X[:, :2] + torch.randn(48, 2, generator=RANDOM, dtype=torch.float64)


def loss(features, target, **options):
    return OOBLoss(random_state=0, **options)(features, target)


@pytest.mark.parametrize(("target", "count"), [(Y, 2), (Y[:, 0], 1), (LABELS.float(), 1)])
def test_floats_are_responses(target, count):
    resamples = functional.draw_resamples(48, 8, random_state=0)
    assert_close(loss(X, target), functional.oob_loss(X, target, [0] * count, resamples, ridge=1))
    found = loss(X, target, n_components=3, threshold=0.2, ridge=0.5, scale=False, n_bootstrap=5)
    expected = functional.oob_loss(X, target, [0.2] * 3, resamples[:5], ridge=0.5, scale=False)
    assert_close(found, expected)


def test_integers_are_labels_of_any_numbering():
    resamples = draw_indices(48, 8, torch.Generator().manual_seed(0), LABELS)
    expected = functional.oob_loss(X, one_hot(LABELS), [0] * 3, resamples, ridge=1)
    for codes in ([0, 1, 2, 3], [70, -1, 3, 12]):
        assert_close(loss(X, torch.tensor(codes, dtype=torch.int32)[LABELS]), expected)
    assert_close(loss(X, LABELS > 1), loss(X, LABELS // 2))
    assert_close(loss({"a": X[:, :2], "b": X[:, 2:]}, LABELS), expected)


@pytest.mark.parametrize("dtype", [torch.bool, torch.int64])
def test_several_labels_of_a_row_are_responses(dtype):
    labels = (Y > 0).to(dtype)
    assert_close(loss(X, labels), loss(X, labels.double()))
    tokens = X.view(12, 4, 6)
    assert_close(loss(tokens, labels.view(12, 4, 2)), loss(tokens, labels.view(12, 4, 2).double()))


def test_ignored_rows_get_no_gradient():
    features, kept = X.clone().requires_grad_(), torch.arange(48) % 5 > 0
    (found := loss(features, LABELS.masked_fill(~kept, -100))).backward()
    assert_close(found, loss(X[kept], LABELS[kept]))
    assert features.grad.any(1).equal(kept)


@pytest.mark.parametrize("target", [LABELS[:12], Y[:12]])
def test_the_gradient_is_exact(target):
    assert torch.autograd.gradcheck(lambda x: loss(x, target), X[:12].clone().requires_grad_())


@pytest.mark.parametrize(
    ("features", "target"),
    [
        (X[:9], torch.tensor([0, 0, 1, 2, 3, 4, 5, 6, 7])),
        (X[:8], torch.tensor([5] * 7 + [9])),
        (X[:, :1], LABELS),
        (X[:, :1].expand(48, 5), LABELS),
        (X * (torch.arange(6) < 3), LABELS),
        (torch.randn(8, 500, generator=RANDOM), LABELS[:8]),
    ],
    ids=["rare classes", "one row of a class", "one column", "equal columns", "dead units", "wide"],
)
def test_awkward_batches_give_a_gradient(features, target, dtype):
    features = features.to(dtype, copy=True).requires_grad_()
    (found := loss(features, target)).backward()
    assert found.isfinite() and features.grad.isfinite().all() and features.grad.any()


@pytest.mark.parametrize(
    ("features", "target", "message"),
    [
        (X, LABELS * 0, "2 classes"),
        (X[:8], torch.arange(8), "2 rows of one class"),
        (X[:7], Y[:7], "8 rows"),
        (X[:7], LABELS[:7], "8 rows"),
        (X[:6].view(3, 2, 6), LABELS[:6].view(3, 2), "8 tokens"),
        (X, LABELS * 0 - 100, "8 rows"),
        (X.view(2, 24, 6), LABELS.view(2, 24), "3 sequences"),
    ],
)
def test_a_batch_that_cannot_be_resampled(features, target, message):
    features = features.half().requires_grad_()
    with pytest.warns(FitWarning, match=message):
        (found := loss(features, target)).backward()
    assert (found.item(), found.dtype, bool(features.grad.any())) == (1, torch.float32, False)


def test_a_sequence_is_resampled_whole():
    """The tokens of a sequence are copies, which would predict one another's random labels."""
    features = torch.randn(24, 1, 200, generator=RANDOM).expand(24, 6, 200)
    labels = (torch.arange(24) % 2)[:, None].expand(24, 6)
    assert loss(features.flatten(0, 1), labels.flatten()) < 0.5 < 0.8 < loss(features, labels)
    padded = (
        nn.functional.pad(features, (0, 0, 2, 0)),
        nn.functional.pad(labels, (2, 0), value=-100),
    )
    assert_close(loss(*padded), loss(features, labels))
    assert_close(loss(padded[0], padded[1].float()), loss(features, labels.float()))


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast(device, half):
    encoder = nn.Linear(6, 5).to(device)
    with torch.autocast(device.type, half):
        found = loss(features := encoder(X.float().to(device)), LABELS.to(device))
        assert loss(features * torch.inf, LABELS).isnan()  # so that a scaler skips the step
    found.backward()
    assert features.dtype == half and encoder.weight.grad.isfinite().all()
    assert_close(found, loss(features.float(), LABELS))


def test_each_call_draws_anew_from_its_seed():
    state, seeded = torch.get_rng_state(), OOBLoss(random_state=0)
    assert seeded(X, LABELS) == loss(X, LABELS) != seeded(X, LABELS)
    copies = copy.deepcopy(seeded), pickle.loads(pickle.dumps(seeded))
    assert seeded(X, LABELS) == copies[0](X, LABELS) == copies[1](X, LABELS)
    assert torch.get_rng_state().equal(state)
    first, second = OOBLoss()(X, LABELS), OOBLoss()(X, LABELS)
    torch.set_rng_state(state)
    assert OOBLoss()(X, LABELS) == first != second


@pytest.mark.parametrize("is_labelled", [True, False])
def test_the_defaults_train_an_encoder(is_labelled):
    torch.manual_seed(0)
    inputs = torch.randn(1000, 6)
    target = inputs[:, 0] * inputs[:, 1]
    target, head = (target > 0, DDSPLSClassifier) if is_labelled else (target, DDSPLS)
    encoder = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 4))
    optimizer, criterion = torch.optim.Adam(encoder.parameters(), 0.02), OOBLoss()

    def score():
        fitted = head([0.0] * 2).fit(encoder(inputs[:600]), target[:600])
        return fitted.score(encoder(inputs[600:]), target[600:])

    assert score() < 0.7
    for rows in torch.randint(600, (100, 64)):
        optimizer.zero_grad()
        criterion(encoder(inputs[rows]), target[rows]).backward()
        optimizer.step()
    assert score() > 0.85


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OOBLoss(0), "n_components"),
        (lambda: OOBLoss(ridge=-1), "ridge"),
        (lambda: OOBLoss(threshold=[0.1]), "threshold"),
        (lambda: OOBLoss(n_bootstrap=0), "n_bootstrap"),
        (lambda: OOBLoss(scale="auto"), "scale"),
        (lambda: OOBLoss(random_state="0"), "random_state"),
        (lambda: loss(X.numpy(), LABELS), "features must be a tensor"),
        (lambda: loss(X, LABELS.tolist()), "target must be a tensor"),
        (lambda: loss(X.view(48, 2, 3), LABELS), "LayerFeatures"),
        (lambda: loss({"a": X.view(48, 2, 3), "b": X}, LABELS), "LayerFeatures"),
        (lambda: loss(X, 2 * one_hot(LABELS)), "integer labels .* or floating-point responses"),
        (lambda: loss(X, LABELS[:9]), "48 rows but target has 9"),
        (lambda: loss(X.log(), LABELS), "NaN at row"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
