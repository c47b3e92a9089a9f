"""Models that earlier releases stored must still open. Add files for a new format; never rewrite these."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from tensorreg import load, save
from tests.io.models import outputs

STORED = Path(__file__).parent / "v1"
WITH_GAPS, PICKLES = STORED.parent / "v2", STORED.parent / "pickles_v2"


def from_file(name, folder):
    return load(STORED / f"{name}.safetensors")


def from_pickle(name, folder):
    return pickle.loads((STORED.parent / "pickles_v1" / f"{name}.pickle").read_bytes())


def from_pickle_and_stored_again(name, folder):
    save(from_pickle(name, folder), folder / "again.safetensors")
    return load(folder / "again.safetensors")


@pytest.mark.parametrize("name", sorted(path.stem for path in STORED.glob("*.safetensors")))
@pytest.mark.parametrize("opened", [from_file, from_pickle, from_pickle_and_stored_again])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_model_of_format_1_opens_and_predicts_as_it_did(name, opened, tmp_path):
    model = opened(name, tmp_path)
    assert clone(model).get_params().get("missing", "error") == "error"
    assert_as_stored(model, name, STORED)


@pytest.mark.parametrize("name", sorted(path.stem for path in WITH_GAPS.glob("*.safetensors")))
def test_a_model_of_format_2_opens_and_fills_gaps_as_it_did(name):
    model = load(WITH_GAPS / f"{name}.safetensors")
    assert np.argwhere(model.excluded_).tolist() == [[3, 2]]
    assert_as_stored(model, name, WITH_GAPS)


@pytest.mark.parametrize("name", sorted(path.stem for path in PICKLES.glob("*.pickle")))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickle_of_the_second_release_predicts_as_it_did_and_can_be_stored(name, tmp_path):
    model = pickle.loads((PICKLES / f"{name}.pickle").read_bytes())
    save(model, tmp_path / "again.safetensors")
    for each in (model, load(tmp_path / "again.safetensors")):
        assert_as_stored(each, name, PICKLES)


def assert_as_stored(model, name, folder):
    with np.load(folder / "expected.npz") as expected:
        found = outputs(model, expected["X"], expected["covariates"])
        assert type(model).__name__ == name
        assert {f"{name}.{method}" for method in found} >= {
            key for key in expected if key.startswith(f"{name}.")
        }
        for method, values in found.items():
            if values.dtype.kind == "f":
                np.testing.assert_allclose(values, expected[f"{name}.{method}"], rtol=1e-6, atol=1e-8)
            else:
                np.testing.assert_array_equal(values, expected[f"{name}.{method}"], strict=True)
