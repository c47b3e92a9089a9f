"""Brains and connectomes are drawn the right way round, and their names stay apart."""

from itertools import combinations

import nibabel
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from tensorreg import plot


def pixels(figure, ax):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    left, bottom, right, top = ax.get_window_extent().extents.astype(int)
    return np.asarray(canvas.buffer_rgba())[::-1][bottom:top, left:right, :3].astype(int)


@pytest.mark.parametrize("step", [2.0, -2.0])
def test_the_subjects_left_is_on_the_left_however_the_scan_is_stored(step):
    affine = np.diag([step, 2, 2, 1])
    affine[:3, 3] = -10 * np.diag(affine)[:3]
    values = np.zeros((21, 21, 21))
    values[round(10 - 12 / step), 10, 13] = 5
    values[10, 10, 13] = 1
    head = nibabel.Nifti1Image(
        np.pad(np.ones((9, 9, 9)), 1),
        np.array([[4.0, 0, 0, -20], [0, 4, 0, -20], [0, 0, 4, -20], [0, 0, 0, 1]]),
    )
    figure = plot.brain_map(
        nibabel.Nifti1Image(values, affine), head, threshold=2, label="t", cuts=1, axes="z"
    )
    ax, bar = figure.axes
    assert [text.get_text() for text in ax.texts] == ["z = 6 mm", "L", "R"] and bar.get_ylabel() == "t"
    drawn = pixels(figure, ax)
    columns = np.nonzero(drawn[..., 0] - drawn[..., 2] > 60)[1] / drawn.shape[1]
    assert columns.min() > 0.1 and columns.max() < 0.3
    assert (
        drawn[len(drawn) // 2, drawn.shape[1] // 2].min() > 150
    )  # tissue is bright, and the weak voxel is cut


def test_a_connectome_is_ordered_by_network_and_no_names_overlap(rng):
    nodes = [f"node {at}" for at in range(120)]
    networks = pd.Series(["large"] * 110 + [f"small {at}" for at in range(10)], nodes).sample(
        frac=1, random_state=0
    )
    values = pd.DataFrame(rng.normal(size=(120, 120)), nodes, nodes)
    mixed = values.iloc[::-1]
    for figure in (plot.connectome_map(mixed), plot.connectome_map(mixed, networks=networks)):
        ax = figure.axes[0]
        pixels(figure, ax)
        for texts in (ax.get_xticklabels(), ax.get_yticklabels()):
            boxes = [text.get_window_extent() for text in texts]
            assert len(boxes) > 10 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    np.testing.assert_array_equal(ax.images[0].get_array()[110:, 110:], values.iloc[110:, 110:])


def test_the_circle_draws_each_edge_once_and_names_its_ends():
    values = np.zeros((6, 6))
    values[0, 3] = values[3, 0] = 2
    values[4, 1] = -1
    ax = plot.connectome_circle(values, list("abcdef"), list("xyxyxy")).axes[0]
    assert ax.collections[0].get_array().tolist() == [-1, 2]
    assert sorted(text.get_text() for text in ax.texts) == list("abde")
