import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import logm
from scipy.spatial.distance import cdist
from sklearn.covariance import oas
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from tensorreg import TensorGLM
from tensorreg.views import BandPower, Covariance, RadialFeatures, RandomFilters


def test_the_covariance_is_the_logarithm_of_the_whitened_oas_estimate(rng):
    X = rng.standard_normal((4, 4)) @ rng.standard_normal((10, 4, 50))
    view = Covariance(1).fit(X)
    root, shrunk = view.whitener_[0], 50 * oas((X[3] * view.scale_[:, None]).T)[0]
    assert_allclose(view.transform(X)[3], logm(root @ shrunk @ root), atol=1e-9)
    units = np.array([1e-6, 1, 1, 1e3])[:, None]
    assert_allclose(Covariance(1).fit_transform(X * units), view.transform(X), atol=1e-8)


def test_power_keeps_the_labels_and_finds_the_band(rng):
    time, y = np.arange(200) / 100, rng.standard_normal(60)
    X = rng.standard_normal((60, 200, 3))
    X[:, :, 2] += np.exp(1 + y / 2)[:, None] * np.sin(2 * np.pi * 10 * time)
    X = xr.DataArray(X, {"time": time, "channel": ["Fz", "Cz", "Pz"]}, ["trial", "time", "channel"])
    model = make_pipeline(BandPower(), TensorGLM(alpha=0.05)).fit(X, y)[-1]
    channel, band = np.unravel_index(model.coef_.argmax(), model.coef_.shape)
    low, high = map(float, model.mode_labels_[1][band].split("–"))
    assert (
        model.mode_names_ == ["channel", "band"]
        and model.mode_labels_[0][channel] == "Pz"
        and low < 10 < high
    )


@pytest.mark.parametrize("mode", [0, 1])
def test_the_time_mode_is_the_one_along_which_neighbours_are_alike(rng, mode):
    assert BandPower().fit(rng.standard_normal((30, 20, 20)).cumsum(mode + 1)).time_mode_ == mode


def test_filters_match_a_plain_loop(rng):
    X, new = rng.standard_normal((2, 5, 3, 30))
    view, expected = RandomFilters(n_filters=18).fit(X), []
    for step, mixes, taps, thresholds in zip(view.dilations_, view.mixes_, view.taps_, view.thresholds_):
        for level in range(3):
            for mix, filters, levels in zip(mixes, taps, thresholds):
                series = np.pad(mix @ new[0], 4 * step, "edge")
                for weights, own in zip(filters, levels):
                    above = np.array([series[at::step][:9] @ weights for at in range(30)]) > own[level]
                    expected += [*above.reshape(3, -1).mean(1), above.mean()]
    assert_allclose(view.transform(new)[0], expected, atol=1e-12)


def test_radial_features_give_the_kernel(rng):
    X = rng.standard_normal((20, 6))
    view = RadialFeatures().fit(X)
    features = view.transform(X)
    squares = cdist(view.landmarks_, view.landmarks_, "sqeuclidean") / view.width_
    assert_allclose(features @ features.T, (np.exp(-squares / 2) + np.exp(-2 * squares)) / 2, atol=1e-3)


def test_gaps_and_other_shapes_are_refused(rng):
    X = rng.standard_normal((6, 2, 20))
    with pytest.raises(ValueError, match=r"samples of shape \(2, 20\), not \(2, 19\)"):
        Covariance().fit(X).transform(X[:, :, 1:])
    X[1, 0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        BandPower().fit(X)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.filterwarnings("ignore")
def test_radial_features_pass_scikit_learns_checks(robust):
    check_estimator(RadialFeatures(robust))
