import numpy as np
import pandas as pd
import pytest
import tensorly
import xarray as xr
from tensorly.decomposition import constrained_parafac

import tensorreg
from tensorreg import SparseCP, SparseCPCV
from tensorreg.diagnostics import explained_variance, factor_match_score

TIGHT = {"tol": 1e-14, "max_iter": 5000}


def tensor(rng, missing=0.0, noise=0.3):
    bumps = np.exp(-np.square(np.arange(15)[:, None] - [4, 9]) / 8)
    factors = [rng.normal(size=(12, 2)), 3 * bumps, rng.random((7, 2))]
    Z = tensorly.cp_to_tensor((None, factors)) + noise * rng.normal(size=(12, 15, 7))
    return np.where(rng.random(Z.shape) < missing, np.nan, Z), factors


def gradients(model, Z, extra=0):
    """Of half the squared error, in the module's factors."""
    A, B, C = (factor.detach().numpy() for factor in model.module_.factors)
    R = np.nan_to_num(model.reconstruct() - Z) + extra
    parts = [("jr,kr->ir", B, C), ("ir,kr->jr", A, C), ("ir,jr->kr", A, B)]
    return [A, B, C], [np.einsum(f"ijk,{rule}", R, *others) for rule, *others in parts]


@pytest.mark.parametrize("missing", [0, 0.2])
def test_only_the_chosen_modes_are_non_negative(rng, missing):
    Z, _ = tensor(rng, missing)
    model = SparseCP(2, nonnegative=[False, True, True], **TIGHT).fit(Z)
    factors, slopes = gradients(model, Z)
    assert factors[0].min() < 0 <= min(factors[1].min(), factors[2].min()) and (factors[1] == 0).any()
    for factor, slope in zip(factors, slopes):
        assert np.abs(slope[factor != 0]).max() < 1e-4 and slope.min() > -1e-4
    np.testing.assert_allclose(model.transform(Z), model.factors_[0] * model.weights_, atol=1e-4)
    if not missing:
        theirs = constrained_parafac(Z, 2, non_negative={1: True, 2: True}, random_state=0)
        assert model.explained_variance_ >= explained_variance(theirs, Z) - 1e-9


@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_smooth_mode_minimises_the_error_and_the_roughness(rng, missing):
    Z, truth = tensor(rng, missing, noise=1.5)
    model, D = SparseCP(2, smooth={1: 1.2}, **TIGHT).fit(Z), 1.2**2 * np.diff(np.eye(15), 2, axis=0)
    _, slopes = gradients(model, Z, np.einsum("jl,ilk->ijk", D.T @ D, model.reconstruct()))
    assert max(np.abs(slope).max() for slope in slopes) < 1e-3
    assert factor_match_score(model, truth) > factor_match_score(SparseCP(2).fit(Z), truth)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_an_orthogonal_mode_is_stationary_among_orthogonal_ones(rng, missing):
    Z, _ = tensor(rng, missing)
    model = SparseCP(2, orthogonal=2, **TIGHT).fit(Z)
    factors, slopes = gradients(model, Z)
    unit, pull = model.factors_[2], slopes[2] * np.linalg.norm(factors[2], axis=0)
    np.testing.assert_allclose(unit.T @ unit, np.eye(2), atol=1e-9)
    np.testing.assert_allclose(pull, unit @ pull.T @ unit, atol=1e-3)
    assert max(np.abs(slope).max() for slope in slopes[:2]) < 1e-3


@pytest.mark.parametrize("model", [SparseCP(2), SparseCPCV(3, alphas=8)])
def test_fixed_loadings_are_matched_by_label_and_kept(rng, model, tmp_path):
    Z, truth = tensor(rng)
    Z = xr.DataArray(Z, {"nm": 300 + np.arange(15)}, ["sample", "nm", "dose"])
    published = pd.DataFrame(truth[1][:, :1], Z["nm"].values)[::-1]
    model = model.set_params(fixed={"nm": published}).fit(Z)
    assert np.abs(model.factors_[1].T @ truth[1][:, 0]).max() == pytest.approx(np.linalg.norm(truth[1][:, 0]))
    assert model.rank_ == 2 and factor_match_score(model, truth) > 0.98
    tensorreg.save(model, tmp_path / "model")
    np.testing.assert_allclose(tensorreg.load(tmp_path / "model").transform(Z), model.transform(Z))


@pytest.mark.parametrize("noise", [0.1, 5])  # unmixing gives the start, or too little to trust
@pytest.mark.parametrize("mode", [0, 1, 2])
def test_a_wholly_fixed_mode_ends_as_low_as_many_starts(rng, mode, noise):
    Z, truth = tensor(rng, noise=noise)
    ours, many = (SparseCP(2, fixed={mode: truth[mode]}, n_init=count).fit(Z) for count in (4, 12))
    assert ours.objective_ == pytest.approx(many.objective_, rel=1e-4)
    cosines = ours.factors_[mode].T @ (truth[mode] / np.linalg.norm(truth[mode], axis=0))
    np.testing.assert_allclose(np.abs(cosines).max(0), 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nonnegative": [True, False]}, "each of the 3 modes"),
        ({"smooth": "time"}, "mode's number"),
        ({"orthogonal": 1, "nonnegative": True}, "not orthogonal if it is non-negative"),
        ({"orthogonal": 2, "rank": 8}, "too few for 8"),
        ({"fixed": {1: np.ones((4, 1))}}, "column of 15 loadings"),
        ({"fixed": {2: np.eye(7)}}, "more than the rank"),
        ({"smooth": 1, "solver": "adamax"}, "solver='bcd'"),
    ],
)
def test_impossible_constraints_are_refused(rng, options, cause):
    with pytest.raises(ValueError, match=cause):
        SparseCP(**options).fit(tensor(rng)[0])
