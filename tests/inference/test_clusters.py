"""Clusters and enhancement, against MNE and against plain versions."""

import mne
import nibabel
import numpy as np
import pytest
import scipy.sparse
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats
from scipy.sparse.csgraph import connected_components

import tensorreg
from tensorreg import entry_test
from tensorreg.io import read_images
from tensorreg.kernels.clusters import Graph, _grow_in_parallel, grow_clusters
from tensorreg.samples import StreamedSamples
from tests.kernels.simulated import simulated_gpu

CHANNELS = ["Fp1", "Fp2", "F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1", "O2"]
QUIET = {"verbose": "error"}


def smooth(rng, count, shape):
    return ndimage.gaussian_filter(rng.standard_normal((count, *shape)), (0, *[0.8] * len(shape)))


@pytest.fixture
def paired(rng):
    """Two conditions of 8 subjects, as epochs; the second is higher at the back of the head."""
    X = smooth(rng, 16, (13, 12))
    X[8:, 8:, 4:9] += 1
    info = mne.create_info(CHANNELS, 100, "eeg")
    return mne.EpochsArray(X, info, **QUIET), np.repeat([0, 1], 8), np.tile(np.arange(8), 2)


def adjacency_of(epochs):
    name = next(name for name in mne.channels.get_builtin_montages() if name.endswith("_1005"))
    with mne.use_log_level("error"):
        return mne.channels.find_ch_adjacency(epochs.copy().set_montage(name).info, "eeg")[0]


@pytest.mark.parametrize("statistic", ["cluster", "tfce"])
def test_clusters_of_channels_and_times_are_those_of_mne(paired, statistic):
    epochs, y, subjects = paired
    adjacency = adjacency_of(epochs)
    options = {"population": True, "statistic": statistic, "threshold": 0.05}
    found = entry_test(epochs, y, groups=subjects, neighbours={"channel": adjacency}, **options)
    X = epochs.get_data().transpose(0, 2, 1)
    threshold = {"start": 0, "step": 0.1} if statistic == "tfce" else stats.t.isf(0.025, 7)
    values, clusters, pvalues, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        X[8:] - X[:8], threshold, "all", adjacency=adjacency, **QUIET
    )
    assert found.n_permutations == 127  # MNE counts 127 of the 128 choices of signs, and we count all
    if statistic == "tfce":
        assert_allclose(found.enhanced, values.T, atol=1e-9)
        assert_allclose(found.pvalues, pvalues.reshape(12, 13).T, atol=1 / 127)
    else:
        assert_allclose(found.statistics, values.T)
        theirs = sorted((values[cluster].sum(), len(cluster[0]), p) for cluster, p in zip(clusters, pvalues))
        assert_allclose(found.clusters.sort_values("mass")[["mass", "size", "pvalue"]], theirs, atol=1 / 127)


def test_sensors_find_their_neighbours_by_their_places_in_any_order(paired):
    epochs, y, subjects = paired
    options = {"groups": subjects, "population": True, "statistic": "cluster", "threshold": 0.01}
    found = entry_test(epochs, y, **options)
    best = found.clusters.iloc[0]
    assert best["pvalue"] == 1 / 128 and set(best["span_channel"].split(", ")) >= set(CHANNELS[8:])
    assert best["span_time"] == "0.04 to 0.08" and "adjacent sensors along channel" in repr(found)
    mixed = entry_test(epochs.copy().reorder_channels(sorted(CHANNELS)), y, **options)
    assert_allclose(mixed.clusters["mass"], found.clusters["mass"])


def test_clusters_of_scans_are_given_in_millimetres_with_their_regions(rng):
    X = smooth(rng, 40, (8, 10, 6))
    y = rng.standard_normal(40)
    X[:, 2:4, 4:8, 2:4] -= y[:, None, None, None]
    affine = np.array([[-2.0, 0, 0, 8], [0, 2, 0, -10], [0, 0, 3, 0], [0, 0, 0, 1]])
    scans = [nibabel.Nifti1Image(volume, affine) for volume in X]
    atlas = nibabel.Nifti1Image(1 + (np.indices((8, 10, 6))[1] >= 5).astype(np.int16), affine)
    options = {"statistic": "cluster", "threshold": 1e-8, "n_permutations": 39}
    turned = nibabel.as_closest_canonical(atlas)
    found = entry_test(scans, y, regions=turned, region_names=["back", "front"], **options)
    [cluster] = found.clusters.to_dict("records")
    peak = np.unravel_index(found.statistics.argmin(), X.shape[1:])
    assert_allclose([cluster[axis] for axis in "xyz"], (affine @ [*peak, 1])[:3])
    assert (cluster["size"], cluster["volume"], cluster["regions"]) == (
        16,
        pytest.approx(192),
        "front (75%), back (25%)",
    )
    [coarse] = entry_test(read_images(scans, downsample=2), y, **options).clusters.to_dict("records")
    assert (coarse["size"], coarse["volume"], coarse["x"], coarse["z"]) == (2, pytest.approx(192), 3, 7.5)


@pytest.mark.parametrize("half", [False, True])
def test_the_network_based_statistic_joins_edges_that_share_a_node(rng, half):
    X = np.triu(rng.standard_normal((50, 12, 12)), 1)
    y = X[:, 0, 1] + X[:, 1, 5] + X[:, 5, 9] - X[:, 9, 11]
    names = list("abcdefghijkl")
    given = xarray.DataArray(X if half else X + X.swapaxes(1, 2), {"to": names}, ["id", "from", "to"])
    found = entry_test(given, y, statistic="cluster", threshold=0.1, n_permutations=99)
    t = np.triu(found.statistics)
    masses = []
    for above in (t > found.critical, t < -found.critical):
        nodes = connected_components(above, directed=False)[1]
        masses += [t[above & (nodes == part)].sum() for part in np.unique(nodes[above.any(0)])]
    assert_allclose(sorted(found.clusters["mass"]), sorted(masses))
    assert found.membership[0, 1] == found.membership[5, 9] == 1 != found.membership[9, 11]
    assert found.membership[9, 5] == (0 if half else 1)


def test_f_statistics_form_clusters_too(rng):
    X = smooth(rng, 45, (9, 7))
    y = np.array(list("abc") * 15)
    X[y == "b", 2:5, 2:5] += 0.4
    found = entry_test(X, y, statistic="cluster", threshold=0.01, n_permutations=39)
    f = stats.f_oneway(*(X[y == name] for name in "abc")).statistic
    labels, count = ndimage.label(f > stats.f.isf(0.01, 2, 42))
    assert_allclose(sorted(found.clusters["mass"]), sorted(ndimage.sum(f, labels, range(1, count + 1))))


@pytest.mark.parametrize("seed", range(4))
def test_both_versions_of_the_kernel_give_the_plain_sum_on_any_graph(seed):
    rng = np.random.default_rng(seed)
    graph = Graph(np.stack([rng.integers(0, 40, 55), rng.integers(0, 44, 55)]), 40, 44)
    levels = torch.from_numpy(rng.integers(0, 7, (3, 40)) * (rng.random((3, 40)) < 0.8))
    weights = rng.random(6)
    expected = np.zeros((3, 40))
    for member, level in np.ndindex(3, 6):
        inside = np.append(levels[member].numpy() > level, [True] * 4)
        mask = scipy.sparse.diags_array(1.0 * inside)
        parts = connected_components((mask @ graph.lists @ mask).toarray())[1][:40]
        expected[member] += weights[level] * inside[:40] * np.sqrt(np.bincount(parts)[parts])
    assert_allclose(grow_clusters(levels, graph, weights)[0], expected)
    assert_allclose(_grow_in_parallel(levels, graph, np.append(0, weights.cumsum()))[0], expected)


@pytest.mark.parametrize(("statistic", "population"), [("cluster", False), ("tfce", True)])
def test_the_answer_is_the_same_on_a_device_and_in_small_batches(rng, statistic, population):
    X = smooth(rng, 24, (5, 4))
    y = X[:, 1:3, 1:3].sum((1, 2)) + 0.3 * rng.standard_normal(24)
    options = {"statistic": statistic, "threshold": 0.05, "n_permutations": 19, "population": population}
    options["groups"] = np.arange(24) // 4 if population else None
    expected = entry_test(X, y, **options)
    with tensorreg.memory_budget(3000):
        streamed = entry_test(StreamedSamples(X), y, **options)
    with simulated_gpu():
        on_device = entry_test(torch.tensor(X, device="cuda"), y, **options)
    for found in (streamed, on_device):
        assert_allclose(found.null_maxima, expected.null_maxima)
        assert_array_equal(found.membership, expected.membership)


def test_modes_without_neighbours_are_refused(rng):
    X = xarray.DataArray(rng.standard_normal((20, 3)), {"gene": list("abc")}, ["id", "gene"])
    with pytest.raises(ValueError, match="none are known along 'gene'"):
        entry_test(X, np.arange(20.0), statistic="tfce")
    with pytest.raises(ValueError, match="threshold is a p-value"):
        entry_test(X, np.arange(20.0), statistic="cluster", threshold=3.1)
