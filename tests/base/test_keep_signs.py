"""A refit with `keep_signs` orients each component as the earlier fit did."""

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from torch_ddspls import DDSPLS, PLS, DDSPLSClassifier
from torch_ddspls.datasets import make_latent

X, Y = make_latent(100, 80, random_state=0)
X = X * torch.tensor([1.0, -1.0]).repeat(40)  # columns that rise and fall with Y
LABELS = (Y[:, 0] > 0) + 2 * (Y[:, 1] > 0)
MODELS = {
    "given": (lambda **options: DDSPLS([0.5, 0.5], **options), Y),
    "tuned": (lambda **o: DDSPLS(n_components=2, n_bootstrap=4, random_state=0, **o), Y),
    "classifier": (lambda **options: DDSPLSClassifier([0.2, 0.2], **options), LABELS),
    "pls": (lambda **options: PLS(2, **options), Y),
    "unscaled": (lambda **options: PLS(2, scale=False, **options), Y),
}


@pytest.mark.parametrize("name", MODELS)
def test_scores_keep_their_signs_and_nothing_else_changes(name):
    (make, target), generator = MODELS[name], torch.Generator().manual_seed(0)
    model, flips = make(keep_signs=True).fit(X, target), 0
    first = model.transform(X)
    for _ in range(12):
        kept = torch.randperm(100, generator=generator)[:80]
        plain = make().fit(X[kept], target[kept])
        scores = model.fit(X[kept], target[kept]).transform(X)
        assert (torch.cosine_similarity(scores, first, dim=0) > 0.5).all()
        signs = torch.cosine_similarity(scores, plain.transform(X), dim=0).round()
        flips += int((signs < 0).sum())
        assert_close(model(X), plain(X))
        signed = ["x_weights_", "y_weights_", "x_loadings_", "y_loadings_", "x_scores_"]
        for key in signed + ["y_scores_", "y_score_loadings_"] * isinstance(model, PLS):
            assert_close(getattr(model, key), getattr(plain, key) * signs)
        if name == "tuned":
            assert_close(model.stability_.x_weights_mean, plain.stability_.x_weights_mean * signs)
    assert flips > 0  # without the option, these data do flip


def test_a_loaded_fit_with_fewer_components_and_reordered_columns(tmp_path):
    frame = pd.DataFrame(X.numpy()).add_prefix("g")
    DDSPLS([0.5], keep_signs=True).fit(-frame, Y).save(tmp_path / "model.pt")
    for sign in (1, -1):
        model = DDSPLS.load(tmp_path / "model.pt")
        before, model.lambdas = model.transform(sign * frame), [0.5, 0.5]
        after = model.fit(sign * frame.iloc[:, :0:-1], Y).transform(sign * frame)
        assert torch.cosine_similarity(after[:, 0], before[:, 0], dim=0) > 0.99


def test_other_unnamed_columns_are_refused():
    model = DDSPLS([0.5], keep_signs=True).fit(X, Y)
    with pytest.raises(ValueError, match="keep_signs cannot orient a fit of 60 columns"):
        model.fit(X[:, :60], Y)
    assert model.n_features_in_ == 80
