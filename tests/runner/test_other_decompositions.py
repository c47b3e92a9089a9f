"""Counts, coupled arrays, PARAFAC2 and Tucker in the runner."""

import numpy as np
import pandas as pd
import pytest

import tensorreg
from tests.models.parafac.test_counts import counts
from tests.models.parafac.test_coupled import arrays as coupled_arrays
from tests.models.parafac2.test_parafac2 import peaks
from tests.models.tucker.test_tucker import tensor
from tests.runner.command import arrays, run

QUICK = ["model.max_rank=3", "model.alphas=10", "model.n_init=2", "task.ranks=[2]"]


def check_predict(result, words, folder):
    """New samples that are the fit's get the fit's scores."""
    applied = run(folder / "new", "task=predict", f"checkpoint={result.folder}", *words)
    fitted, again = (
        table.filter(like="component_") for table in (result.table("samples"), applied.table("predictions"))
    )
    np.testing.assert_allclose(again, fitted, atol=0.05 * fitted.abs().max().max())


def test_counts_with_a_depth(rng, tmp_path):
    depth = rng.normal(size=14)
    Z, _ = counts(rng, offset=depth[:, None, None], level=10)
    words = [*arrays(tmp_path, Z, pd.DataFrame({"depth": depth})), "data.offset=depth"]
    result = run(tmp_path / "out", "model=poisson_cp", *QUICK, *words)
    assert result.metrics["answer"]["verdict"].startswith("2 components replicate")
    assert "of the deviance" in result.page and "Shares of the counts" in result.page
    assert result.metrics["scores"]["r2"] > 0.9 and not result.metrics["warnings"]
    check_predict(result, words, tmp_path)


def test_coupled_arrays_of_which_a_subject_lacks_one(rng, tmp_path):
    Z, truth = coupled_arrays(rng)
    Z["diet"][:3] = np.nan
    for name, values in Z.items():
        np.save(tmp_path / f"{name}.npy", values)
    words = [
        "data=several",
        f"data.arrays={{genes:{{x:{tmp_path}/genes.npy}},diet:{{x:{tmp_path}/diet.npy}}}}",
    ]
    result = run(tmp_path / "out", "model=coupled", *QUICK, *words)
    assert result.metrics["chosen"]["rank"] == 2 and result.metrics["scores"]["r2"] > 0.95
    assert min(result.metrics["explained_variance_by_array"].values()) > 0.95 and "The arrays" in result.page
    assert set(result.table("predictions")["array"]) == set(result.table("factors")["array"]) == set(Z)
    np.testing.assert_allclose(np.load(result.folder / "completed.npz")["diet"], truth["diet"], atol=0.5)
    check_predict(result, words, tmp_path)


def test_shifted_runs_beat_parafac_and_new_ones_may_be_longer(rng, tmp_path):
    Z = np.stack(peaks(rng, ragged=False)[0])
    result = run(tmp_path / "out", "model=parafac2", "model.max_rank=4", *arrays(tmp_path, Z))
    assert result.metrics["chosen"]["rank"] == 3 and "Profiles of the runs" in result.page
    assert result.metrics["scores"]["r2"] > 0.99 > result.metrics["baseline"]["scores"]["r2"]
    check_predict(result, arrays(tmp_path, np.pad(Z, [(0, 0), (5, 0), (0, 0)])), tmp_path)


def test_tucker(rng, tmp_path):
    words = arrays(tmp_path, tensor(rng, missing=0.1)[0])
    result = run(tmp_path / "out", "model=tucker", *words)
    assert result.metrics["answer"]["verdict"].startswith("A core of 4 × 3 × 2 explains")
    assert result.metrics["scores"]["r2"] > 0.95 and "The core" in result.page
    model = tensorreg.load(result.folder / "model.safetensors")
    assert np.load(result.folder / "core.npy") == pytest.approx(model.core_)
    assert len(result.table("factors")) == sum(factor.size for factor in model.factors_)
    check_predict(result, words, tmp_path)
