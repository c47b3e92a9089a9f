import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.stats import gmean
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import tensorreg
from tensorreg.preprocessing import Center, LogRatio, MaskScatter, Scale


def test_new_samples_get_the_training_samples_centre_and_scale(rng):
    old, new = rng.normal(3, [1, 10, 100], (2, 20, 3))
    old[0, 0] = np.nan
    ours = make_pipeline(Center(), Scale()).fit(old).transform(new)
    np.testing.assert_allclose(ours, StandardScaler().fit(old).transform(new))


def test_scaling_within_a_mode_gives_whole_slices_one_size_and_leaves_a_constant_one(rng):
    X = rng.normal(size=(8, 4, 5)) * [1, 2, 3, 4, 0] + 0.1
    sizes = np.square(make_pipeline(Center(), Scale(2)).fit_transform(X)).mean((0, 1))
    np.testing.assert_allclose(sizes, [1, 1, 1, 1, 0], atol=1e-12)


def test_log_ratios_are_centred_and_an_empty_visit_is_a_gap(rng):
    counts = rng.poisson(9, (4, 6, 3))
    counts[1, :, 2] = 0
    expected = np.log((counts + 1) / gmean(counts + 1, 1, keepdims=True))
    expected[1, :, 2] = np.nan
    with pytest.warns(UserWarning, match="1 composition"):
        np.testing.assert_allclose(LogRatio().fit_transform(counts), expected, atol=1e-12)
    with pytest.raises(ValueError, match="Log-ratios need counts"):
        LogRatio().fit_transform(counts - 1)


def test_scatter_is_found_by_the_labels_in_either_order():
    emission = [300, 350, 397, 450, 700]  # below, Rayleigh, Raman, fluorescence, second order
    X = xr.DataArray(np.ones((2, 1, 5)), {"Ex": [350], "Em": emission}, ["sample", "Ex", "Em"])
    step = MaskScatter().fit(X)
    np.testing.assert_array_equal(
        step.transform(X.transpose("sample", "Em", "Ex"))[0, 0], [0, np.nan, np.nan, 1, np.nan]
    )
    with pytest.raises(ValueError, match="emission wavelengths in nm"):
        MaskScatter().fit(X.values)


def test_the_steps_are_stored_with_the_model(rng, tmp_path):
    X, y = rng.poisson(9, (30, 5, 4)), rng.normal(size=30)
    model = make_pipeline(LogRatio(), Center(), tensorreg.TensorRidge()).fit(X, y)
    tensorreg.save(model, tmp_path / "model")
    np.testing.assert_array_equal(tensorreg.load(tmp_path / "model").predict(X), model.predict(X))


@pytest.mark.parametrize("step", [Center(), Scale()])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(step):
    check_estimator(step)


@pytest.mark.parametrize("level", [0.7, 300])
def test_a_variable_that_is_constant_but_for_rounding_is_not_blown_up(rng, level):
    X = rng.normal(size=(30, 4, 5))
    X[:, 2] = level * (1 + 1e-7 * rng.normal(size=(30, 5)))
    X[:, 3] *= 1e-9  # a small unit, which is no rounding
    steps = make_pipeline(Center(), Scale()).fit(X)
    new = X[:1] + np.array([0, 0, 0.1, 0])[:, None]
    np.testing.assert_allclose(steps.transform(new)[0, 2], 0.1, atol=1e-6 * level)
    np.testing.assert_allclose(np.square(steps.transform(X)).mean((0, 2)), [1, 1, 0, 1])


def test_rounding_that_was_centred_elsewhere_is_left_or_named(rng):
    X = rng.normal(size=(30, 3, 5))
    X[:, 2] = np.float32(1 + 5e-8 * rng.normal(size=(30, 5)))
    with pytest.warns(UserWarning, match="Entry 2 of mode 1 .* not scaled"):
        assert Scale().fit(X - X.mean(0)).scale_.ravel()[2] == 1
    X[:, 2] = 1e-7 * rng.normal(size=(30, 5))
    with pytest.warns(UserWarning, match="Entry 2 of mode 1 had a size of only"):
        Scale().fit(X).transform(X + 0.1)


def eem(emission, excitation):
    """Samples × emission × excitation, with one fluorophore and the Rayleigh line."""
    peak = np.outer(np.exp(-np.square((emission - 420) / 50)), np.exp(-np.square((excitation - 300) / 40)))
    return np.array([1, 2, 3])[:, None, None] * peak + 5 * (abs(emission[:, None] - excitation) < 1)


def test_swapped_wavelength_axes_are_exchanged():
    emission, excitation = np.arange(280, 540, 20), np.arange(260, 400, 20)
    X = eem(emission, excitation)
    expected = MaskScatter(emission, excitation).fit_transform(X)
    swapped = xr.DataArray(
        X, {"excitation": emission, "emission": excitation}, ["s", "excitation", "emission"]
    )
    with pytest.warns(UserWarning, match="exchanged the emission and excitation"):
        np.testing.assert_array_equal(MaskScatter().fit_transform(swapped), expected)


@pytest.mark.parametrize("first", [260, 300])  # the same wavelengths in both modes, or others
def test_wavelengths_of_equal_number_find_their_modes(first):
    emission, excitation = np.arange(first, first + 240, 20), np.arange(260, 500, 20)
    X = eem(emission, excitation)
    step = MaskScatter(emission, excitation)
    with warnings.catch_warnings(action="error"):
        expected = step.fit_transform(X)
    with pytest.warns(UserWarning, match="exchanged"):
        np.testing.assert_array_equal(step.fit_transform(X.swapaxes(1, 2)), expected.swapaxes(1, 2))


def test_a_step_says_if_the_subjects_are_not_on_axis_0(rng):
    with pytest.warns(UserWarning, match="'subject' on axis 1"):
        Center().fit(xr.DataArray(rng.normal(size=(3, 4)), dims=["day", "subject"]))
