import numpy as np
import pandas as pd
import pytest
import tensorly
import torch
import xarray as xr
from numpy.testing import assert_allclose

import tensorreg
from tensorreg import SparseCP, SparseCPCV
from tensorreg.diagnostics import compare_ranks

TIGHT = {"tol": 1e-13, "max_iter": 3000}


def arrays(rng, rank=2, samples=20, noise=0.1):
    scores, genes, days, diet = (rng.normal(size=(size, rank)) for size in (samples, 8, 5, 7))
    truth = {"genes": tensorly.cp_to_tensor((None, [scores, genes, days])), "diet": scores @ diet.T}
    return {name: own + noise * rng.normal(size=own.shape) for name, own in truth.items()}, truth


def test_the_fit_is_that_of_one_tensor_padded_with_gaps(rng):
    Z, _ = arrays(rng)
    Z["diet"][:5] = np.nan
    padded = np.full((20, 15, 6), np.nan)
    padded[:, :8, :5] = Z["genes"]
    padded[:, 8:, 5] = 3 * Z["diet"]
    with pytest.warns(UserWarning):
        expected = SparseCP(2, alpha=1e-9, **TIGHT).fit(padded)
    model = SparseCP(2, array_weights={"genes": 1, "diet": 9}, **TIGHT).fit(Z)
    assert_allclose(model.reconstruct()["genes"], expected.reconstruct()[:, :8, :5], atol=1e-4)
    assert_allclose(3 * model.reconstruct()["diet"], expected.reconstruct()[:, 8:, 5], atol=1e-4)
    for name, fitted in model.reconstruct().items():
        assert_allclose(
            tensorly.cp_to_tensor((model.weights_[name], model.factors_[name])), fitted, atol=1e-9
        )
        assert_allclose(model.inverse_transform(model.scores_)[name], fitted, atol=1e-9)
        share = 1 - np.nansum(np.square(Z[name] - fitted)) / np.nansum(np.square(Z[name]))
        assert model.explained_variance_by_array_[name] == pytest.approx(share)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_penalised_fit_meets_the_optimality_conditions(rng, nonnegative):
    Z = {name: abs(own) for name, own in arrays(rng)[0].items()}
    Z["genes"][rng.random((20, 8, 5)) < 0.2] = np.nan
    model = SparseCP(2, alpha=3.0, l1_ratio=0.5, nonnegative=nonnegative, **TIGHT).fit(Z)
    objective = model.module_.objective({name: torch.tensor(own) for name, own in Z.items()})
    objective.backward()
    assert model.rank_ == 2 and objective.item() == pytest.approx(model.objective_)
    for factor in model.module_.factors:
        assert factor.grad[factor != 0].abs().max() < 1e-3
        assert (-factor.grad if nonnegative else factor.grad.abs()).max() < 1.5 + 1e-3
    assert_allclose(model.transform(Z), model.scores_, atol=1e-3)


def test_units_and_the_order_of_the_arrays_change_nothing(rng):
    Z, _ = arrays(rng)
    first = SparseCPCV(4, alphas=8).fit(Z)
    second = SparseCPCV(4, alphas=8).fit({"diet": 1e6 * Z["diet"], "genes": 1e-3 * Z["genes"]})
    assert first.rank_ == 2 and list(second.reconstruct()) == ["diet", "genes"]
    assert_allclose(second.scores_, first.scores_, atol=1e-6)
    assert_allclose(second.reconstruct()["diet"], 1e6 * first.reconstruct()["diet"], atol=1)


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_a_component_of_one_array_alone_is_found_and_noise_has_none(rng, criterion):
    Z, _ = arrays(rng, samples=30)
    Z["genes"] += np.einsum("i,j,k", *(rng.normal(size=size) for size in (30, 8, 5)))
    search = SparseCPCV(4, alphas=10, n_init=2, criterion=criterion, cv=2)
    assert search.fit(Z).rank_ == 3
    assert (search.weights_["diet"] / search.weights_["diet"].max()).min() < 0.03
    assert search.fit({name: rng.normal(size=own.shape) for name, own in Z.items()}).rank_ == 0


@pytest.mark.parametrize("seed", range(3))
def test_an_array_of_noise_hides_no_component_of_another(seed):
    rng = np.random.default_rng(seed)
    model = SparseCPCV(5, alphas=12).fit(arrays(rng)[0] | {"diet": rng.normal(size=(20, 6))})
    assert model.rank_ == 2 and model.explained_variance_by_array_["diet"] < 0.2


def test_the_weights_are_one_over_the_noise_or_balance_the_sums_of_squares(rng):
    Z, _ = arrays(rng, noise=0.3)
    assert_allclose(list(SparseCP(2).fit(Z).array_weights_.values()), 1 / 0.09, rtol=0.3)
    weights = SparseCP(2, array_weights="balanced").fit(Z).array_weights_
    assert weights["genes"] * np.square(Z["genes"]).sum() == pytest.approx(
        weights["diet"] * np.square(Z["diet"]).sum()
    )


def test_subjects_are_matched_by_id_and_may_lack_an_array(rng, tmp_path):
    Z, truth = arrays(rng)
    ids = [f"s{number}" for number in range(20)]
    genes = xr.DataArray(Z["genes"], {"subject": ids, "gene": list("abcdefgh")}, ["subject", "gene", "day"])
    diet = pd.DataFrame(Z["diet"], ids, list("tuvwxyz"))
    given = {"genes": genes.transpose("gene", "subject", "day"), "diet": diet[:3:-1]}
    tensorreg.save(SparseCP(2, **TIGHT).fit(given), tmp_path / "model")
    model = tensorreg.load(tmp_path / "model")
    assert model.mode_labels_["diet"][0].tolist() == ids
    assert_allclose(model.impute(given)["diet"][:4], truth["diet"][:4], atol=0.3)
    assert_allclose(model.transform({"genes": genes[:4, ::-1]}), model.scores_[:4], atol=1e-4)
    assert_allclose(
        model.transform({"diet": diet.iloc[:, ::-1]}), model.scores_, atol=0.1 * model.scores_.max()
    )
    assert model.score(given) == pytest.approx(model.explained_variance_)
    with pytest.warns(UserWarning, match="'s0', 's1', have too few entries"):
        assert np.isnan(model.transform({"diet": diet[:2] * np.nan})).all()


def test_a_mask_hides_as_nan_does_and_the_ranks_are_checked(rng):
    Z, _ = arrays(rng)
    mask = rng.random((20, 7)) < 0.8
    expected = SparseCP(2).fit(Z | {"diet": np.where(mask, Z["diet"], np.nan)}).scores_
    assert_allclose(
        SparseCP(2).fit(Z | {"diet": np.where(mask, Z["diet"], 1e9)}, {"diet": mask}).scores_, expected
    )
    assert compare_ranks(SparseCP(), Z, [2, 3])["replicates"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "diet", "cause"),
    [
        ({}, np.ones((5, 2)), r"5 \(diet\), 4 \(genes\)|4 \(genes\), 5 \(diet\)"),
        ({}, np.full((4, 2), np.nan), "'diet' has no observed entry"),
        ({}, np.ones(4), "In the array 'diet'"),
        ({"array_weights": {"genes": 1}}, np.ones((4, 2)), "a weight for each of"),
        ({"loss": "poisson"}, np.ones((4, 2)), "loss='squared' only"),
        ({"orthogonal": 1}, np.ones((4, 2)), "not available"),
    ],
)
def test_what_cannot_be_coupled_is_refused(options, diet, cause):
    with pytest.raises(ValueError, match=cause):
        SparseCP(**options).fit({"genes": np.ones((4, 3, 2)), "diet": diet})
