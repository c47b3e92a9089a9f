import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from tensorly.decomposition import parafac2

import tensorreg
from tensorreg import PARAFAC2


def peaks(rng, count=8, noise=0.01, ragged=True):
    """Runs of three peaks that shift together, their noiseless form, and their amounts and spectra."""
    amounts, spectra = rng.uniform(0.5, 3, (count, 3)), rng.random((12, 3)) ** 3
    truth = []
    for own in amounts:
        times = np.arange(40 + ragged * rng.integers(8))[:, None] - rng.uniform(-3, 3)
        truth.append(np.exp(-np.square(times - [14, 19, 24]) / 10) * own @ spectra.T)
    return [run + noise * rng.normal(size=run.shape) for run in truth], truth, amounts, spectra


def cosines(found, truth):
    return np.abs((found / np.linalg.norm(found, axis=0)).T @ (truth / np.linalg.norm(truth, axis=0))).max(0)


@pytest.mark.parametrize("missing", [0, 0.25])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_shifted_peaks_are_recovered_in_the_parafac2_form(rng, nonnegative, missing):
    runs, truth, amounts, spectra = peaks(rng)
    runs = [np.where(rng.random(run.shape) < missing, np.nan, run) for run in runs]
    model = PARAFAC2(3, nonnegative=nonnegative, n_init=4).fit(runs)
    A, profiles, C = model.factors_
    assert cosines(C, spectra).min() > 0.995 and cosines(A, amounts).min() > 0.995
    assert np.ptp([B.T @ B for B in profiles], axis=0).max() < 2e-3
    assert not nonnegative or min(A.min(), C.min(), *(B.min() for B in profiles)) >= 0
    for k, (fitted, filled) in enumerate(zip(model.reconstruct(), model.impute(runs))):
        assert_allclose(profiles[k] * A[k] * model.weights_ @ C.T, fitted, atol=1e-9)
        assert np.abs(filled - truth[k]).max() < 0.15
    assert model.module_.objective(list(map(torch.tensor, runs))).item() == pytest.approx(model.objective_)
    assert_allclose(model.transform(runs), model.scores_, rtol=0.01)


@pytest.mark.parametrize("signs", [[1], [1, -1]], ids=["positive scores", "mixed scores"])
def test_the_error_is_no_higher_than_tensorlys(rng, signs):
    basis, loadings = rng.normal(size=(2, 2)) + 2 * np.eye(2), rng.normal(size=(9, 2))
    scores = rng.uniform(1, 3, (6, 2)) * rng.choice(signs, (6, 2))
    runs = [
        np.linalg.qr(rng.normal(size=(10 + k, 2))).Q @ basis * a @ loadings.T for k, a in enumerate(scores)
    ]
    runs = [run + 0.05 * rng.normal(size=run.shape) for run in runs]
    theirs = parafac2(runs, 2, n_iter_max=150, random_state=0, return_errors=True)[1][-1] ** 2
    assert 1 - PARAFAC2(2).fit(runs).explained_variance_ <= theirs * (1 + 1e-5)


@pytest.mark.filterwarnings("ignore::tensorreg.diagnostics.DegeneracyWarning")
def test_real_chromatograms_leave_what_tensorly_leaves(data_dir):
    Z = np.load(data_dir / "decompositions/chromatograms.npz")["Z"]
    assert 1 - PARAFAC2(4).fit(Z).explained_variance_ < 0.0039195


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_rank_is_chosen(rng, noise):
    assert PARAFAC2(max_rank=4).fit(peaks(rng, noise=noise)[0]).rank_ == 3


def test_new_runs_of_any_length_are_scored_and_short_ones_are_not(rng):
    runs, _, amounts, _ = peaks(rng, 12)
    model = PARAFAC2(3).fit(runs[:8])
    scores = np.vstack([model.scores_, model.transform(runs[8:])])
    assert cosines(scores, amounts).min() > 0.999 and model.score(runs[8:]) > 0.99
    with pytest.warns(UserWarning, match="at positions 0, 2, have too few"):
        some = model.transform([runs[0][:2], runs[8], runs[1] * np.nan])
    assert np.isnan(some[::2]).all()
    assert_allclose(some[1], scores[8], rtol=1e-3)
    with pytest.warns(UserWarning, match="have too few"):
        assert np.isnan(model.transform([runs[0] * np.nan])).all()


def test_a_mask_may_stand_second_and_a_target_is_ignored(rng):
    runs, _, amounts, _ = peaks(rng)
    masks = [rng.random(run.shape) < 0.9 for run in runs]
    assert PARAFAC2(1, n_init=1).fit(runs, masks).n_observed_ == sum(mask.sum() for mask in masks)
    assert PARAFAC2(1).fit(runs, amounts).n_observed_ == sum(run.size for run in runs)


def test_lists_padded_arrays_and_labels_give_one_fit(rng, tmp_path):
    runs = peaks(rng)[0]
    expected = PARAFAC2(3).fit(runs)
    padded = np.stack([np.pad(run, [(0, 48 - len(run)), (0, 0)], constant_values=np.nan) for run in runs])
    array = xr.DataArray(padded, {"nm": range(200, 212)}, ["run", "time", "nm"]).transpose(
        "nm", "run", "time"
    )
    frames = {
        f"r{k}": pd.DataFrame(run, columns=range(200, 212)).iloc[:, :: 1 - 2 * (k % 2)]
        for k, run in enumerate(runs)
    }
    for Z, options in [(padded, {}), (array, {"shifted_mode": "time"}), (frames, {})]:
        tensorreg.save(PARAFAC2(3, **options).fit(Z), tmp_path / "model")
        model = tensorreg.load(tmp_path / "model")
        assert_allclose(model.scores_, expected.scores_, rtol=1e-6)
        assert_allclose(model.transform(Z), expected.scores_, rtol=1e-3)
    assert model.mode_labels_[0].tolist() == list(frames)
    assert_allclose(model.impute(frames)["r1"], frames["r1"])
    model = PARAFAC2(3, shifted_mode="time").fit(array)
    assert_allclose(model.reconstruct(), array, atol=0.06)
    assert_allclose(model.transform(array[::-1].transpose("time", "nm", "run")), expected.scores_, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_single_precision_in_any_unit(rng, unit):
    runs = peaks(rng)[0]
    model = PARAFAC2(3).fit([torch.tensor(unit * run).float() for run in runs])
    assert model.scores_.dtype == np.float32
    assert_allclose(model.scores_ / unit, PARAFAC2(3).fit(runs).scores_, rtol=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("options", [{"rank": 2}, {"rank": 2, "nonnegative": True}, {}])
def test_constant_runs_give_finite_results(value, options):
    Z = np.full((4, 5, 3), value)
    model = PARAFAC2(n_init=2, **options).fit(Z)
    assert_allclose(model.reconstruct(), Z, atol=1e-3)
    assert np.isfinite(model.transform(Z)).all()


@pytest.mark.parametrize(
    ("Z", "cause"),
    [
        ([np.ones((5, 3)), np.ones((5, 4))], "run 1 has 4 columns"),
        ([np.ones((5, 3)), np.ones((1, 3))], "run 1 has 1"),
        ([np.ones((5, 3)), np.full((5, 3), np.inf)], "Run 1 contains infinity"),
        ([np.ones(3)], "must be a matrix"),
        (np.ones((4, 3)), "list of matrices"),
        (np.full((2, 3, 3), np.nan), "no observed entry"),
    ],
)
def test_what_are_no_runs_is_refused(Z, cause):
    with pytest.raises(ValueError, match=cause):
        PARAFAC2(2).fit(Z)
