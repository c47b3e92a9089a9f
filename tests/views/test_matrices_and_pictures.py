import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import logm
from scipy.ndimage import gaussian_filter1d

from tensorreg.views import BandPower, MissingEntries, PooledFeatures, RadialFeatures, TangentSpace


def covariances(rng, n=30, nodes=5, steps=40):
    series = rng.standard_normal((nodes, nodes)) @ rng.standard_normal((n, nodes, steps))
    return series @ series.swapaxes(1, 2) / steps


def test_the_tangent_space_is_the_logarithm_of_the_whitened_matrix(rng):
    X = covariances(rng)
    view = TangentSpace().fit(X)
    root = view.whitener_[0]
    assert_allclose(view.transform(X)[3], logm(root @ X[3] @ root.T + 0.05 * np.eye(5)), atol=1e-9)
    whitened_mean = root @ X.mean(0) @ root.T
    assert_allclose(whitened_mean / whitened_mean.diagonal().mean(), np.eye(5), atol=0.1)
    units = np.array([1e-6, 1, 1, 1e3, 5])
    assert_allclose(TangentSpace().fit_transform(X * np.outer(units, units)), view.transform(X), atol=1e-7)


def test_each_band_has_a_tangent_space_of_its_own(rng):
    bands = [covariances(rng), 100 * covariances(rng)]
    together = TangentSpace().fit_transform(np.stack(bands, 2))
    for place, band in enumerate(bands):
        assert_allclose(together[:, :, place], TangentSpace().fit_transform(band), atol=1e-9)


def test_a_zeroed_diagonal_loses_little(rng):
    X = np.stack([np.corrcoef(each) for each in rng.standard_normal((30, 8, 12))])
    edges = np.triu_indices(8, 1)
    whole, hollow = (TangentSpace().fit_transform(each)[:, *edges] for each in (X, X - np.eye(8)))
    assert np.corrcoef(whole.ravel(), hollow.ravel())[0, 1] > 0.97


def test_views_refuse_samples_of_another_kind(rng):
    X = rng.standard_normal((30, 6, 6))
    for view, cause in [
        (TangentSpace, "not symmetric"),
        (PooledFeatures, "picture"),
        (MissingEntries, "no entry"),
    ]:
        with pytest.raises(ValueError, match=cause):
            view().fit(X)


def test_a_patch_is_pooled_to_its_mean(rng):
    X = rng.standard_normal((25, 7, 1, 1)) + rng.standard_normal((25, 7, 3, 3))
    assert_allclose(
        PooledFeatures().fit_transform(X), RadialFeatures().fit_transform(X.mean((2, 3))), atol=1e-7
    )


@pytest.mark.parametrize("band", [(8, 13), (20, 40), (28, 36), (45, 60)])
@pytest.mark.parametrize("time_mode", [0, 1])
def test_time_is_found_in_any_band_beside_smooth_channels(rng, band, time_mode):
    hertz = np.fft.rfftfreq(128, 1 / 128)
    spectrum = np.fft.rfft(rng.standard_normal((20, 16, 128))) * ((band[0] <= hertz) & (hertz <= band[1]))
    X = gaussian_filter1d(np.fft.irfft(spectrum), 2, axis=1)
    assert BandPower().fit(X if time_mode else X.swapaxes(1, 2)).time_mode_ == time_mode


def test_a_rhythm_comes_first_where_the_channels_are_as_many_and_smoother(rng):
    hertz = np.fft.rfftfreq(64, 1 / 128)
    spectrum = np.fft.rfft(rng.standard_normal((20, 64, 64))) * ((hertz >= 20) & (hertz <= 40))
    with pytest.warns(UserWarning, match="time_mode=1 is taken"):
        BandPower().fit(gaussian_filter1d(np.fft.irfft(spectrum), 5, axis=1))


def test_a_doubt_about_the_time_mode_is_said(rng):
    with pytest.warns(UserWarning, match="unclear which mode is time"):
        BandPower().fit(rng.standard_normal((20, 16, 20)))
