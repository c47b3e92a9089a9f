import dataclasses
import datetime
import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import torch
from safetensors import safe_open
from sklearn import model_selection
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tensorreg
from tensorreg import load, save
from tensorreg.estimator.base import final_step
from tensorreg.io import read_metadata
from tensorreg.io.stored import models as storage
from tensorreg.io.stored.values import Decoder, Encoder
from tests.io.models import NAMES, fit, make_data, outputs

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@functools.cache
def small_model():
    return fit("MultiwayDWD")


def assert_same(left, right):
    assert type(left) is type(right)
    if isinstance(left, torch.nn.Module):
        assert left.config == right.config
        assert_same(dict(left.state_dict()), dict(right.state_dict()))
    elif isinstance(left, BaseEstimator):
        assert_same(*({key: vars(each)[key] for key in sorted(vars(each))} for each in (left, right)))
    elif dataclasses.is_dataclass(left):
        assert_same(dataclasses.asdict(left), dataclasses.asdict(right))
    elif isinstance(left, dict):
        assert_same(list(left.items()), list(right.items()))
    elif isinstance(left, list | tuple):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    elif isinstance(left, np.ndarray | torch.Tensor):
        np.testing.assert_array_equal(left, right, strict=True)
    else:
        assert left == right or (left != left and right != right)


def round_trip(value):
    encoder = Encoder()
    text = json.dumps(encoder.encode(value, "value"), allow_nan=False)
    return Decoder(safetensors.numpy.load(safetensors.numpy.save(encoder.arrays))).decode(json.loads(text))


def rewrite(path, change):
    """Change the header of a stored model, and keep its checksum right."""
    with safe_open(path, "np") as file:
        header = file.metadata()
    arrays = safetensors.numpy.load(path.read_bytes())
    header |= change(header)
    safetensors.numpy.save_file(arrays, path, header | {"sha256": storage._digest(header["model"], arrays)})


def test_every_public_estimator_is_covered():
    assert {name for name in tensorreg.__all__ if name[0].isupper()} == {
        *NAMES,
        *("PARAFAC2", "Tucker"),  # which their own tests store
        *("Evaluation", "WithinEvaluation", "AlongEvaluation"),
    }


@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, np.float64) for name in NAMES), ("TensorGLM", np.float32)]
)
def test_a_round_trip_keeps_every_attribute_and_prediction(name, dtype, path):
    model = fit(name, dtype)
    save(model, path)
    loaded = load(path)
    assert getattr(model, "rank_", 1) > 0
    assert_same(dict(sorted(vars(loaded).items())), dict(sorted(vars(model).items())))
    X, covariates, _ = make_data(7, seed=1)
    assert_same(outputs(loaded, X, covariates), outputs(model, X, covariates))
    for part in [loaded] if hasattr(loaded, "module_") else loaded.estimators_.values():
        assert all(parameter.requires_grad for parameter in final_step(part).module_.parameters())
    assert clone(loaded).get_params() == model.get_params()


@pytest.mark.parametrize(
    ("name", "penalty"), [("TensorGLM", "alpha"), ("SURFRegressor", "l1"), ("SparseCP", "alpha")]
)
def test_a_model_without_components_is_stored(name, penalty, path):
    model = fit(name, **{penalty: 1e6})
    save(model, path)
    X, covariates, _ = make_data(3)
    assert model.rank_ == 0
    assert_same(outputs(load(path), X, covariates), outputs(model, X, covariates))


@pytest.mark.parametrize(
    "value",
    [
        {1: 2.0, "1": 3, (0, "a"): None, False: [float("inf"), float("nan")], "type": "array"},
        {np.int64(1): np.float32(0.1), np.str_("é"): np.bool_(True)},
        (range(1, 7, 2), {1, 2}, b"\x00\xff", 2**100, torch.device("cuda:1"), datetime.date(2020, 2, 29)),
        np.array(["<b>", "", "日本"]),
        np.array(["a", 1, None, 2.5], dtype=object),
        np.array([b"a", b"bc"]),
        np.array(["2020-01-01", "2021-05-06"], dtype="datetime64[ns]"),
        [
            np.arange(6.0).reshape(2, 3).T,
            np.arange(6)[::-2],
            np.zeros((3, 0)),
            np.array(1.5),
            np.array([True]),
        ],
        torch.arange(6.0).view(2, 3).T,
    ],
)
def test_values_come_back_as_they_were(value):
    assert_same(round_trip(value), value)


def test_foreign_containers_come_back_as_their_values():
    from tensorly.cp_tensor import CPTensor

    factors = [np.ones((2, 1)), np.full((3, 1), 2.0)]
    assert_same(round_trip(CPTensor((np.ones(1), factors))), (np.ones(1), factors))
    assert_same(round_trip(pd.Series([0.1, 1.0])), np.array([0.1, 1.0]))
    assert_same(round_trip(np.arange(3, dtype=">f8")), np.arange(3.0))


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_a_generator_goes_on_where_it_was(make):
    generator = make(3)
    generator.normal()
    assert round_trip(generator).normal(size=3).tolist() == generator.normal(size=3).tolist()


@pytest.mark.parametrize(
    "splitter",
    [
        model_selection.StratifiedKFold(3, shuffle=True, random_state=np.random.RandomState(1)),
        model_selection.RepeatedKFold(n_splits=3, n_repeats=2, random_state=4),
        model_selection.ShuffleSplit(2, test_size=0.5, random_state=0),
        model_selection.PredefinedSplit(np.arange(12) % 3),
        model_selection.LeaveOneOut(),
    ],
)
def test_a_splitter_makes_the_same_folds(splitter):
    X, y = np.zeros(12), np.arange(12) % 2
    assert_same(list(round_trip(splitter).split(X, y)), list(splitter.split(X, y)))


def test_an_argument_that_cannot_be_stored_does_not_cost_the_fit(path):
    model = fit("MultiwayDWDCV", cv=model_selection.KFold(3).split(np.zeros(36)))
    with pytest.warns(UserWarning, match=r"cv holds a generator.*cv=10"):
        save(model, path)
    assert load(path).cv == 10
    assert_same(load(path).coef_, model.coef_)


def test_labels_of_modes_and_object_classes_travel(path):
    X, _, signal = make_data()
    xr = pytest.importorskip("xarray")  # this module has a test for GPU machines, which may lack it
    X = xr.DataArray(X, dims=["sample", "gene", "day"], coords={"gene": list("abcd"), "day": [0, 7, 14]})
    model = tensorreg.MultiwayDWD().fit(X, pd.Series(np.where(signal > 0, "=1+1", "<b>"), dtype=object))
    save(model, path, metadata={"note": "é", "seed": np.int64(3)})
    shuffled = X.isel(gene=[2, 0, 3, 1]).transpose("sample", "day", "gene")
    assert_same(load(path).predict(shuffled), model.predict(X))
    assert read_metadata(path) == {"note": "é", "seed": 3}


def test_a_model_from_a_gpu_loads_without_one(path):
    save(fit("SparseCP").set_params(device="cuda:7"), path)
    model = load(path)
    assert model.device is None
    assert model.transform(make_data(2)[0]).shape == (2, model.rank_)
    with pytest.raises(ValueError, match=r"cuda:7.*not available"):
        load(path, device="cuda:7")


@pytest.mark.cuda
def test_a_model_loads_onto_a_gpu(path):
    save(small_model(), path)
    model = load(path, device="cuda")
    X, covariates, _ = make_data(5)
    assert model.module_.intercept.is_cuda
    np.testing.assert_allclose(
        model.decision_function(X, covariates), small_model().decision_function(X, covariates)
    )


@pytest.mark.parametrize("keep", [20, 300, -1])
def test_a_truncated_file_is_named(keep, path):
    save(small_model(), path)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match=r"model\.safetensors is truncated"):
        load(path)


def test_a_changed_byte_is_noticed(path):
    save(small_model(), path)
    data = path.read_bytes()
    path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    with pytest.raises(ValueError, match="checksum"):
        load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (pickle.dumps({"coef": [1.0]}), "not a tensorreg model"),
        (
            safetensors.numpy.save({"weight": np.ones(2)}, {"format": "pt"}),
            "not a model that tensorreg.save wrote",
        ),
    ],
    ids=["empty", "pickle", "other safetensors"],
)
def test_a_foreign_file_is_named(content, message, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    save(small_model(), path)
    rewrite(path, lambda header: {"format_version": "5"})
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade"):
        load(path)


@pytest.mark.parametrize("name", ['"MultiwayDWD"', '"DWD"'])
def test_only_listed_classes_are_built(name, path):
    save(small_model(), path)
    rewrite(path, lambda header: {"model": header["model"].replace(name, '"collections:Counter"')})
    with pytest.raises(ValueError, match="unknown class 'collections:Counter'"):
        load(path)


def test_what_cannot_be_saved_is_refused(path):
    with pytest.raises(NotFittedError):
        save(tensorreg.TensorGLM(), path)
    with pytest.raises(TypeError, match="got a StandardScaler"):
        save(make_pipeline(StandardScaler(), small_model()), path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        save(small_model(), path / "below")
    assert not list(path.parent.iterdir())


def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch):
    save(small_model(), path)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(small_model(), path, metadata={"other": 1})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
