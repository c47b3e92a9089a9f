"""The figures of what a test of the entries found."""

from collections.abc import Iterator

import numpy as np
import torch

from tensorreg.inference.clusters.neighbours import Layout
from tensorreg.inference.entries import LEVEL, EntryTest
from tensorreg.io.space import ImageSpace
from tensorreg.plot.connectome import connectome_circle, connectome_map
from tensorreg.plot.modes import Mode
from tensorreg.plot.significance import cluster_scalps, significance_map
from tensorreg.report.page import Block, Picture, Row
from tensorreg.report.reading import Reading
from tensorreg.report.scans import anatomy_of, scan_map
from tensorreg.runtime.transfer import fetch
from tensorreg.study.arrays import Array

_MOST_SCALPS = 4


def statistic_name(test: EntryTest) -> str:
    return "t" if test.contrasts == 1 else "F"


def tested_pictures(test: EntryTest, array: Array, reading: Reading, rises: str) -> Iterator[Block]:
    layout = Layout.of(array)
    found = test.unit_pvalues <= LEVEL
    statistics = test.statistics
    label = statistic_name(test)
    if test.regions is not None and test.membership is not None:
        statistics = np.append(0, test.regions["statistic"])[test.membership]
        label += " of the region's mean"
    heading = f"Significant {test.unit}"
    caption = f"The {test.unit} whose family-wise p is at most {LEVEL}"
    caption += f"; red goes with {rises}." if test.contrasts == 1 else "."
    shown = np.where(found, statistics, 0)
    if layout.is_scan and shown.ndim == 3:
        space = ImageSpace.from_json(layout.space)
        anatomy = _anatomy(array, space) if reading.underlay is None else reading.underlay
        figure = scan_map(
            space.to_image(shown, per_block=False), anatomy, np.array(space.affine), label, fades=False
        )
        yield Picture.of("entries", figure, caption, heading)
    elif test.nodes and shown.ndim == 2:
        networks = reading.networks if test.networks is None else test.networks
        named = (shown, layout.labels[0], networks, label)
        pictures = [Picture.of("entries", connectome_map(*named), caption, heading)]
        if test.unit != "regions":
            pictures.append(Picture.of("entries_circle", connectome_circle(*named), caption, "As a network"))
        yield Row(pictures)
    else:
        figure = significance_map(statistics, found, layout.names, layout.labels, label)
        others = " Along the shorter modes, the strongest is shown." * (shown.ndim > 2)
        yield Picture.of("entries", figure, f"{caption} The others are pale.{others}", heading)
        yield from _scalps(test, layout)


def _anatomy(array: Array, space: ImageSpace) -> np.ndarray:
    samples = array.on()
    mean, spread = fetch(
        *samples.moments(torch.ones(1, samples.n, dtype=samples.dtype, device=samples.device))
    )
    return anatomy_of(np.nan_to_num(mean[0]), np.nan_to_num(spread[0]), space)


def _scalps(test: EntryTest, layout: Layout) -> Iterator[Block]:
    """Each significant cluster's mean statistic at each sensor, over all that the cluster spans otherwise."""
    if test.clusters is None or test.membership is None:
        return
    chosen = test.clusters[test.clusters["pvalue"] <= LEVEL].head(_MOST_SCALPS)
    for mode, (name, labels) in enumerate(zip(layout.names, layout.labels)):
        statistics, membership = (
            np.moveaxis(each, mode, 0).reshape(layout.shape[mode], -1)
            for each in (test.statistics, test.membership)
        )
        inside = [membership == cluster for cluster in chosen["cluster"]]
        means = np.stack([statistics[:, cluster.any(0)].mean(1) for cluster in inside], 1)
        channels = Mode(name, labels, means).on_scalp(layout.space)
        if channels.places is not None:
            members = np.stack([cluster.any(1) for cluster in inside], 1)
            titles = [f"cluster {cluster}" for cluster in chosen["cluster"]]
            figure = cluster_scalps(channels, members, titles, f"mean {statistic_name(test)}")
            caption = "The mean over each cluster's span, with the nose up. Rings mark the cluster's sensors."
            yield Picture.of("entries_scalp", figure, caption, "On the scalp")
            return
