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
