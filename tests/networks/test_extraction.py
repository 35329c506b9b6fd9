"""`extract_features` gives the rows that `fit_loader` fits on."""

import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_ddspls import DDSPLS, FitWarning, LayerFeatures, cross_validate, extract_features
from torch_ddspls.datasets import make_latent

pytestmark = pytest.mark.filterwarnings("error::torch_ddspls.FitWarning")

X, Y = make_latent(60, 120, random_state=0)
LOADER = DataLoader(TensorDataset(X, Y), 16)


def test_the_encoder_runs_once_for_inference(device):
    encoder, sizes = nn.Sequential(nn.Linear(120, 8), nn.Dropout()).to(device), []
    encoder.register_forward_hook(lambda _, __, output: sizes.append(len(output)))
    features, targets = extract_features(LOADER, encoder)
    assert (sizes, encoder.training, features.requires_grad) == ([16, 16, 16, 12], True, False)
    assert_close((features, targets), (encoder[0](X.float().to(device)), Y))
    assert_close(
        DDSPLS([0.1]).fit(features, targets).coef_, DDSPLS([0.1]).fit_loader(LOADER, encoder).coef_
    )


def test_weights_and_groups_are_returned_or_named():
    rows = [
        {"X": X[i], "Y": Y[i], "sample_weight": 1.0 + i % 2, "groups": i // 3} for i in range(60)
    ]
    with pytest.warns(FitWarning, match="'sample_weight', 'groups'.*return_extras"):
        extract_features(DataLoader(rows, 16))
    features, targets, extras = extract_features(DataLoader(rows, 16), return_extras=True)
    model, order = DDSPLS([0.3], random_state=0), torch.arange(60)
    expected = cross_validate(model, X, Y, sample_weight=1.0 + order % 2, groups=order // 3)
    assert_close(cross_validate(model, features, targets, **extras).rmse, expected.rmse)


@pytest.mark.parametrize("data", [X, TensorDataset(X), [{"pixel_values": row} for row in X]])
def test_batches_without_a_target(data):
    assert_close(extract_features(DataLoader(data, 16), torch.tanh), (X.tanh(), None))
    with pytest.raises((ValueError, TypeError), match="target"):
        DDSPLS([0.1]).fit_loader(DataLoader(data, 16), torch.tanh)


def test_a_mask_is_not_taken_for_the_target_in_silence():
    ids, mask = torch.randint(9, (6, 8)), torch.arange(8) < torch.arange(2, 8)[:, None]
    encoder = LayerFeatures(nn.Embedding(9, 3), "")
    with pytest.warns(FitWarning, match="seems to be an attention mask"):
        extract_features([(ids, mask)], encoder)
    found = extract_features([{"input_ids": ids, "attention_mask": mask}], encoder)
    assert_close(found, (encoder(ids, mask), None))


def test_frames_and_text_labels():
    frame = pd.DataFrame(X[:, :3].numpy(), columns=["a", "b", "c"])
    batches = [(frame[:2], ["x", "y"]), (frame[["c", "b", "a"]][2:3], ["z"])]
    features, labels = extract_features(batches)
    assert features.equals(frame[:3]) and labels.tolist() == ["x", "y", "z"]


def test_progress(capsys):
    extract_features(LOADER, progress=False)
    assert not capsys.readouterr().err
    extract_features(LOADER, progress=True)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([], {}, "no batches"),
        ([(X, Y), X], {}, "Only one of batches 0 and 1 has 'Y'"),
        ([{"X": X, "lable": Y}], {}, "'lable'"),
        (LOADER, {"progress": "yes"}, "progress must be"),
        (LOADER, {"return_extras": 1}, "return_extras must be"),
    ],
)
def test_bad_input(batches, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        extract_features(batches, **options)
