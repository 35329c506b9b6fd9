"""X as a dict of blocks, at every entry point. The fit of the joined columns is the reference."""

import copy
import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributed, nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_ddspls import DDSPLS, PLS, DDSPLSClassifier, FitWarning, functional

from .. import reference
from ..processes import run_ranks
from .tables import CONTAINERS, MODELS, each, strict

pytestmark = strict

N = 60
_rng = np.random.default_rng(0)
INDEX = [f"s{i}" for i in range(N)]
#: "rna" and "protein" share the name "a". Nothing of "noise" is selected.
COLUMNS = {"rna": list("abcd"), "protein": list("aef"), "noise": list("gh")}
_x = _rng.normal(3, 2, (N, 9))
_y = np.stack([_x[:, 0] + _x[:, 5], _x[:, 4] - _x[:, 2]], 1) + _rng.normal(0, 0.2, (N, 2))
_known = np.column_stack([_x[:, :7], _y, np.ones(N)])
_x[:, 7:] -= _known @ np.linalg.lstsq(_known, _x[:, 7:], rcond=None)[0] - 3  # uncorrelated
JOINED, Y = torch.tensor(_x), torch.tensor(_y)
TENSORS = dict(zip(COLUMNS, JOINED.split([4, 3, 2], 1), strict=True))
FRAMES = {key: pd.DataFrame(TENSORS[key].numpy(), INDEX, COLUMNS[key]) for key in COLUMNS}
LABELS = (Y[:, 0] > 6).long()
KINDS = {
    "DDSPLS": (lambda **o: DDSPLS([0.4, 0.4], **o), Y),
    "tuned": (lambda **o: DDSPLS(n_bootstrap=10, random_state=0, **o), Y),
    "classifier": (lambda **o: DDSPLSClassifier([0.35], **o), LABELS),
    "PLS": (lambda **o: PLS(2, **o), Y),
    "unscaled PLS": (lambda **o: PLS(2, scale=False, **o), Y),
}


def sparse(X=FRAMES, **options):
    return DDSPLS([0.4, 0.4], **options).fit(X, Y)


def without(X, *keys):
    return {key: block for key, block in X.items() if key not in keys}


def backwards(X):
    return dict(reversed(X.items()))


def rows_of(X, rows):
    return {key: block[rows] for key, block in X.items()}


def with_holes(key, rows, X=TENSORS):
    return X | {key: X[key].index_fill(0, torch.tensor(rows), torch.nan)}


@each("kind", KINDS)
def test_blocks_equal_the_joined_columns(kind):
    make, y = kind
    weights = torch.linspace(0.5, 2, N)
    model, joined = (make().fit(X, y, sample_weight=weights) for X in (FRAMES, JOINED))
    assert model.coef_.equal(joined.coef_)
    assert model.blocks_ == {"rna": slice(0, 4), "protein": slice(4, 7), "noise": slice(7, 9)}
    assert joined.blocks_ is None
    shuffled = {key: frame.iloc[:, ::-1].assign(extra="x") for key, frame in FRAMES.items()}
    for X in (backwards(shuffled), backwards(TENSORS), JOINED, JOINED.numpy()):
        for method in {"forward", "predict", "predict_proba", "transform"} & set(dir(model)):
            assert_close(getattr(model, method)(X), getattr(joined, method)(JOINED))
        if kind is KINDS["tuned"]:
            assert_close(model.predict_interval(X), joined.predict_interval(JOINED))
        assert model.score(X, y) == joined.score(JOINED, y)
        assert_close(vars(model.outlier_distances(X)), vars(joined.outlier_distances(JOINED)))
    assert_close(make().fit_transform(TENSORS, y), make().fit_transform(JOINED, y))


@each("convert", CONTAINERS)
def test_every_container_is_a_block(convert):
    given = {"rna": convert(FRAMES["rna"]), "protein": TENSORS["protein"].tolist()}
    model = sparse(given | {"noise": TENSORS["noise"].numpy()})
    assert model.feature_names_in_[3:6] == ["rna:d", "protein:x0", "protein:x1"]
    new = given | {"rna": convert(FRAMES["rna"].iloc[:, ::-1])}
    assert_close(model(new), sparse(JOINED)(JOINED))


def test_one_row_of_each_block():
    row = {key: frame.iloc[7, ::-1] for key, frame in FRAMES.items()}
    assert_close(sparse()(row), sparse()(JOINED[7]))


def test_a_joined_frame_is_matched_by_whichever_names_it_has():
    model, levels = sparse(), pd.concat(FRAMES, axis=1)
    full = levels.set_axis(model.feature_names_in_, axis=1)
    bare, expected = levels.droplevel(0, axis=1), model(JOINED)
    for X in (levels.iloc[:, ::-1], full.iloc[:, ::-1], bare, pd.DataFrame(JOINED.numpy())):
        assert_close(model(X), expected)
    assert_close(model(levels.iloc[3, ::-1]), expected[3])
    assert_close(sparse(TENSORS)(bare), expected)
    with pytest.raises(ValueError, match="repeated: 'a'"):
        model(bare.iloc[:, ::-1])


def test_gradients_reach_every_block_through_leading_dimensions():
    model = PLS(2).fit(TENSORS, Y)
    X = {key: block.view(5, 12, -1).clone().requires_grad_() for key, block in TENSORS.items()}
    output = nn.Sequential(model)(nn.ParameterDict(leaves := {k: nn.Parameter(X[k]) for k in X}))
    assert output.shape == (5, 12, 2)
    output.sum().backward()
    for key, span in model.blocks_.items():
        assert_close(leaves[key].grad, model.coef_.sum(0)[span].expand(5, 12, -1))


@pytest.mark.parametrize("missing", ["error", "mean", "model"])
def test_compiled_exported_and_mapped(missing):
    model, X = sparse(missing=missing), without(TENSORS, "noise")
    expected = model(JOINED)
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(X), expected)
    assert_close(torch.export.export(model, (X,)).module()(X), expected)
    assert_close(torch.func.vmap(model)(X), expected)


def test_precision_and_device(device):
    single = {key: block.float().to(device) for key, block in TENSORS.items()}
    counts = single | {"noise": TENSORS["noise"].long()}
    model = sparse(counts)
    assert (model.coef_.dtype, model.coef_.device.type) == (torch.float32, device.type)
    assert model(counts).dtype == torch.float32
    assert sparse(single | {"noise": TENSORS["noise"]}).coef_.dtype == torch.float64
    assert model({key: block.half() for key, block in single.items()}).dtype == torch.half
    assert model.to("meta")(without(single, "noise")).is_meta


def test_an_overflow_of_mixed_precision_passes_the_layer():
    with torch.autocast("cpu"):
        assert sparse()(with_holes("rna", [2]))[2].isnan().all()


def test_a_block_without_a_selected_column_may_be_left_out():
    model = sparse()
    assert not model.x_support_[model.blocks_["noise"]].any()
    for X in (without(FRAMES, "noise"), TENSORS | {"noise": None}, with_holes("noise", [3])):
        assert_close(model(X), model(JOINED))
        assert_close(model.transform(X), model.transform(JOINED))
    for call in (model.outlier_distances, lambda X: model.plot("outliers", X=X)):
        with pytest.raises(ValueError, match=r"'noise'\. Outlier distances need every block"):
            call(without(FRAMES, "noise"))
        with pytest.raises(ValueError, match="Block 'noise' of X is missing for row 3"):
            call(with_holes("noise", [3]))
    with pytest.warns(FitWarning, match="Outlier distances need every block"):
        sparse(missing="mean").outlier_distances(without(FRAMES, "noise"))


def test_a_missing_block_is_named():
    with pytest.raises(ValueError, match="lacks blocks that the model uses: 'protein'"):
        sparse()(without(FRAMES, "protein"))
    for call in (sparse, sparse()):
        with pytest.raises(ValueError, match="Block 'protein' of X is missing for rows 2, 5"):
            call(with_holes("protein", [2, 5]))


@each("kind", KINDS)
@pytest.mark.parametrize("missing", ["mean", "model"])
def test_a_missing_block_is_nan_in_the_joined_columns(kind, missing):
    (make, y), holes = kind, with_holes("protein", [2, 5])
    model = make(missing=missing).fit(holes, y)
    joined = make(missing=missing).fit(torch.cat(list(holes.values()), 1), y)
    assert model.coef_.equal(joined.coef_)
    for absent, columns in [(["protein"], range(4, 7)), (["protein", "noise"], range(4, 9))]:
        blank = JOINED.index_fill(1, torch.tensor(columns), torch.nan)
        assert_close(model(without(TENSORS, *absent)), joined(blank))


ONE_NAN = FRAMES["protein"].copy()
ONE_NAN.iloc[4, 1] = np.nan
BAD = {
    "no block": ({}, "without any block"),
    "a number as key": (FRAMES | {1: JOINED}, "must be text; got 1"),
    "fewer rows": (FRAMES | {"noise": FRAMES["noise"][1:]}, r"X\['noise'\].*frame.reindex"),
    "transposed": (TENSORS | {"noise": TENSORS["noise"].T}, r"'noise'\].T"),
    "other samples": (
        FRAMES | {"noise": FRAMES["noise"].rename({"s3": "t3"})},
        r"only X\['rna'\] has 's3', and only X\['noise'\] has 't3'.*frame.reindex",
    ),
    "text": (FRAMES | {"rna": FRAMES["rna"].assign(b="x")}, r"Column 'b' of X\['rna'\]"),
    "one NaN": (FRAMES | {"protein": ONE_NAN}, "row 4, column .*e'"),
    "a vector": (TENSORS | {"rna": JOINED[:, 0]}, r"X\['rna'\] .*\(60,\)"),
}


@each("case", BAD)
def test_bad_blocks_are_named_and_lose_nothing(case):
    model, (X, message) = sparse(), case
    for call in (lambda: model.fit(X, Y), lambda: model(X)):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert model(FRAMES).equal(sparse()(FRAMES))


def test_new_rows_that_do_not_suit_the_fit():
    with pytest.raises(ValueError, match=r"not know: 'dna'\. Its blocks are 'rna', 'protein'"):
        sparse()(FRAMES | {"dna": JOINED})
    with pytest.raises(ValueError, match=r"X\['rna'\] lacks columns .*: 'b'"):
        sparse()(FRAMES | {"rna": FRAMES["rna"].drop(columns="b")})
    with pytest.raises(ValueError, match="model's block has 4 columns"):  # though p is right
        sparse()(TENSORS | {"rna": TENSORS["protein"], "protein": TENSORS["rna"]})
    with pytest.raises(TypeError, match="fitted on one table"):
        sparse().fit(JOINED, Y)(FRAMES)


def test_names_that_would_collide_are_refused():
    with pytest.raises(ValueError, match="both be called 'k:l:a'"):
        sparse({"k:l": FRAMES["rna"], "k": FRAMES["protein"].add_prefix("l:")})


def test_the_advised_alignment_works():
    y = pd.DataFrame(Y.numpy(), INDEX)
    X = FRAMES | {"protein": FRAMES["protein"][2:][::-1]}
    X = {key: frame.reindex(y.index) for key, frame in X.items()}
    expected = sparse(with_holes("protein", [0, 1]), missing="mean")
    assert_close(DDSPLS([0.4, 0.4], missing="mean").fit(X, y).coef_, expected.coef_)


def test_rows_in_another_order_warn():
    for call in (sparse, sparse()):
        with pytest.warns(FitWarning, match=r"X\['noise'\] has the labels of X\['rna'\] in an"):
            call(FRAMES | {"noise": FRAMES["noise"][::-1]})
    unlabelled = FRAMES | {"rna": FRAMES["rna"].reset_index(drop=True)}
    assert sparse(unlabelled).coef_.equal(sparse().coef_)
    with pytest.warns(FitWarning, match="index of Y has the labels of X in another order"):
        PLS(1).fit(unlabelled, pd.DataFrame(Y.numpy(), INDEX)[::-1])


def test_a_row_counter_within_a_block_warns():
    with pytest.warns(FitWarning, match=r"X\['noise'\] has a column that seems to number"):
        sparse(FRAMES | {"noise": FRAMES["noise"].assign(**{"Unnamed: 0": range(N)})})


@each("case", {k: v for k, v in MODELS.items() if k not in ("DDSPLS", "DDSPLSClassifier", "PLS")})
def test_other_models_say_who_takes_blocks(case):
    X = {"all": torch.ones(40, 6)}
    with pytest.raises(TypeError, match="Only the modules DDSPLS"):
        case.fit(X)
    with pytest.raises(TypeError, match=r"DDSPLS, DDSPLSClassifier (and|or) PLS"):
        case.fit().transform(X)


@pytest.mark.parametrize(
    "call",
    [
        lambda X: functional.fit_ddspls(X, Y, [0.4]),
        lambda X: functional.fit_ddspls(FRAMES["rna"], Y, [0.4]).predict(X),
        lambda X: functional.fit_pls(X, Y, 1),
        lambda X: functional.cross_validate_pls(X, Y, 1),
        lambda X: functional.noise_floor(X, Y),
        lambda X: functional.fit_ica(X, 2),
    ],
)
def test_functions_say_who_takes_blocks(call):
    with pytest.raises(TypeError, match="Only the modules DDSPLS"):
        call(FRAMES)


def test_compact_keeps_the_blocks_that_have_a_selected_column():
    model = sparse()
    small, expected = model.compact(), model(JOINED)
    assert small.feature_names_in_ == ["rna:a", "rna:c", "protein:a", "protein:e"]
    assert small.blocks_ == {"rna": slice(0, 2), "protein": slice(2, 4)}
    for X in (FRAMES, without(FRAMES, "noise"), JOINED[:, model.x_support_]):
        assert_close(small(X), expected)
        assert_close(small.compact()(X), expected)
    with pytest.raises(ValueError, match="does not know: 'dna'"):
        small(FRAMES | {"dna": JOINED})
    with pytest.raises(ValueError, match="none of the blocks that the model kept: 'rna'"):
        small({"noise": FRAMES["noise"]})
    small = sparse(TENSORS).compact()
    assert_close(small({"rna": JOINED[:, [0, 2]], "protein": JOINED[:, [4, 5]]}), expected)
    numbered = pd.concat({k: pd.DataFrame(v.numpy()) for k, v in TENSORS.items()}, axis=1)
    assert_close(small(numbered), expected)


@pytest.mark.parametrize(
    "first", [FRAMES, pd.concat(FRAMES, axis=1), JOINED], ids=["blocks", "levels", "tensor"]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_keep_signs_follows_the_blocks(first, sign):
    model = PLS(2, keep_signs=True).fit(first, Y)
    for name in ("x_rotations_", "x_scores_"):
        getattr(model, name).mul_(sign)
    before = model.transform(first)
    model.fit(FRAMES if first is JOINED else backwards(FRAMES), Y)
    assert_close(model.transform(FRAMES), before)


def test_saving_keeps_the_blocks():
    model, file = sparse().compact(), io.BytesIO()
    model.save(file)
    file.seek(0)
    other = sparse(JOINED)
    other.load_state_dict(model.state_dict())
    for loaded in (DDSPLS.load(file), other, pickle.loads(pickle.dumps(model)), copy.copy(model)):
        assert loaded.blocks_ == model.blocks_
        assert loaded(backwards(FRAMES)).equal(model(FRAMES))
    other.load_state_dict(sparse(JOINED).state_dict())
    assert other.blocks_ is None


def _batches(X, y=Y):
    return [(rows_of(X, slice(i, i + 20)), y[i : i + 20]) for i in range(0, len(y), 20)]


@pytest.mark.parametrize("model", [PLS(2), DDSPLS([0.4]), DDSPLS([0.4], solver="gram")], ids=repr)
def test_loaders_give_blocks(model):
    expected = copy.deepcopy(model).fit(JOINED, Y).coef_
    samples = [{"X": rows_of(TENSORS, i), "y": Y[i], "sample_weight": 1.0} for i in range(N)]
    frames = _batches(FRAMES)
    frames[1] = backwards({k: v.iloc[:, ::-1] for k, v in frames[1][0].items()}), frames[1][1]
    flat = [X | {"Y": y} for X, y in _batches(TENSORS)]

    def encoder(rows):
        return dict(zip(TENSORS, rows.split([4, 3, 2], 1), strict=True))

    for given in [
        (DataLoader(samples, 16),),
        (frames,),
        (flat, nn.Identity()),
        (zip(JOINED.split(16), Y.split(16), strict=True), encoder),
    ]:
        assert_close(model.fit_loader(*given).coef_, expected)
        assert list(model.blocks_) == list(TENSORS)
    with pytest.raises(ValueError, match="a dict of their own, under 'X'"):
        model.fit_loader(flat)
    with pytest.raises(ValueError, match="Only one of batches 0 and 1 gives a dict"):
        model.fit_loader([frames[0], (JOINED, Y)])
    with pytest.raises(ValueError, match=r"60 rows but 59 entries of X\['noise'\]"):
        model.fit_loader([(TENSORS | {"noise": TENSORS["noise"][1:]}, Y)])


def test_a_long_loader_of_blocks_is_streamed():
    model = DDSPLS([0.4]).fit_loader([(FRAMES, Y)] * 90)
    assert len(model.x_scores_) < 90 * N
    assert_close(model(FRAMES), DDSPLS([0.4]).fit(JOINED, Y)(JOINED))


@each("convert", CONTAINERS | {"array": lambda frame: frame.to_numpy()})
def test_a_batch_may_lack_a_block(convert):
    batches = [({k: convert(v) for k, v in X.items()}, y) for X, y in _batches(FRAMES)]
    del batches[0][0]["protein"]
    model = DDSPLS([0.4, 0.4], missing="mean").fit_loader(batches)
    assert_close(model(TENSORS), sparse(with_holes("protein", range(20)), missing="mean")(JOINED))
    with pytest.raises(ValueError, match="Block 'protein' of X is missing for rows 0, 1"):
        DDSPLS([0.4]).fit_loader(batches)


@each("kind", {name: KINDS[name] for name in ("DDSPLS", "classifier")})
def test_partial_fit(kind):
    (make, y), file = kind, io.BytesIO()
    first, (X, y2), _ = _batches(dict(zip(np.array(list(FRAMES)), FRAMES.values(), strict=True)), y)
    model = make().partial_fit(*first, **({"classes": [0, 1]} if y is LABELS else {}))
    for bad, message in [
        (without(X, "noise"), "Block 'noise' of X is missing from this batch"),
        (X | {"dna": X["rna"]}, "does not know: 'dna'"),
        (X | {"rna": JOINED[:20, :3], "protein": JOINED[:20, :4]}, "has 4 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(bad, y2)
    model.partial_fit(backwards({k: v.iloc[:, ::-1] for k, v in X.items()}), y2)
    torch.save(model.moments(), file)
    file.seek(0)
    model = make().load_moments(torch.load(file, weights_only=True))
    model.partial_fit(pd.concat(FRAMES, axis=1).iloc[40:, ::-1], y[40:])
    assert_close(model(without(FRAMES, "noise")), make().fit(JOINED, y)(JOINED))


def _rank(rank, size, folder):
    store = distributed.FileStore(str(folder / "store"), size)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=size)
    group, found = distributed.group.WORLD, {}
    halves, lopsided = (slice(0, 25), slice(25, N))[rank], (slice(0, 0), slice(0, N))[rank]
    for name, rows, method in [
        ("halves", halves, "fit"),
        ("one empty", lopsided, "fit"),
        ("one empty batch", lopsided, "partial_fit"),
    ]:
        fit = getattr(DDSPLS([0.4, 0.4]), method)
        model = fit(rows_of(FRAMES, rows), Y[rows], process_group=group, sharded=True)
        found[name] = model(without(FRAMES, "noise"))
    for sharded in (True, False):
        X = backwards(TENSORS) if rank else TENSORS
        with pytest.raises(ValueError, match="differ in"):
            DDSPLS([0.4]).fit(X, Y, process_group=group, sharded=sharded)
    torch.save(found, folder / f"{rank}.pt")
    distributed.destroy_process_group()


def test_shards_of_blocks(tmp_path):
    for found in run_ranks(__name__, 2, tmp_path):
        assert len(found) == 3
        assert_close(found, dict.fromkeys(found, sparse()(JOINED)))


@pytest.mark.parametrize("missing", ["mean", "model"])
def test_tumours_whose_test_set_lacks_the_proteins(missing):
    data = np.load(reference.path("real/blocks_tcga.npz"))
    train = {key: data[f"train_{key}"] for key in ("mrna", "mirna", "protein")}
    test = {key: data[f"test_{key}"] for key in ("mirna", "mrna")}
    with pytest.warns(FitWarning, match="seems to underfit"):
        model, joined = (
            DDSPLSClassifier(missing=missing, random_state=0).fit(X, data["train_labels"])
            for X in (train, np.hstack(list(train.values())))
        )
    blank = np.full((70, 142), np.nan, np.float32)
    assert model(test).equal(joined(np.hstack([test["mrna"], test["mirna"], blank])))


if __name__ == "__main__":
    _rank(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
