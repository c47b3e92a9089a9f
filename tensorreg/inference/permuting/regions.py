"""Regions of a sample: from an atlas, or from a label for each index of some modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Self

import numpy as np
from torch import Tensor

from tensorreg.labels.labels import (
    Labels,
    as_labelled,
    bare,
    find_labels,
    is_labelled,
    is_named,
    is_pandas,
    label_text,
    only_counts,
    read_axes,
)
from tensorreg.labels.names import as_labels, as_text, listing, locate, locate_axes, name_key
from tensorreg.labels.outputs import to_numpy
from tensorreg.labels.surfaces import check_same_surface, is_image
from tensorreg.runtime.transfer import send
from tensorreg.samples import Samples
from tensorreg.samples.mapped import gathered, mapped
from tensorreg.study.arrays import Array
from tensorreg.study.matching import Data, true_ids


@dataclass(frozen=True)
class Regions:
    codes: np.ndarray  # each entry's region, flat; len(names) for none
    names: list[str]
    networks: np.ndarray | None = None  # of a connectome: that of each node

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.names))[: len(self.names)]

    @classmethod
    def of(cls, given: Data, array: Array, region_names: Data = None) -> Self:
        """The regions of a sample of `array`. With `region_names` those stand for the atlas's numbers."""
        return cls._read(given, array.shape[1:], *array.mode_labels, array.space, region_names)

    @classmethod
    def _read(
        cls,
        given: Data,
        shape: tuple[int, ...],
        names: list[str] | None,
        labels: Labels | None,
        space: Data,
        region_names: Data,
    ) -> Self:
        has_names = names is not None
        names = names or [f"mode {at + 1}" for at in range(len(shape))]
        labels = labels or [None] * len(shape)
        if isinstance(given, Mapping):
            if unknown := [key for key in given if key not in (*names, *range(len(shape)))]:
                raise ValueError(f"regions names {listing(unknown)}, but the modes are {listing(names)}.")
            return cls._by_mode(
                [given.get(name, given.get(at)) for at, name in enumerate(names)], shape, labels, region_names
            )
        if is_image(given):
            region_names = _label_table(given) if region_names is None else region_names
            given = _image_values(given, space)
        elif is_labelled(given) and has_names and np.ndim(bare(given)) == len(shape):
            given = _in_order_of_x(given, names, labels)
        if space is not None and np.shape(given) == tuple(space["shape"]) != shape:
            given = _downsampled(to_numpy(given), shape, space)
        if np.shape(given) == shape:
            return cls._by_entry(to_numpy(given).ravel(), region_names)
        modes = _modes_of(given, shape, names, labels) if np.ndim(given) == 1 else []
        if not modes:
            raise ValueError(
                f"regions must have the shape of a sample, {shape}, or a label for each index of a mode; got "
                f"shape {np.shape(given)}."
            )
        return cls._by_mode(
            [given if mode in modes else None for mode in range(len(shape))], shape, labels, region_names
        )

    @classmethod
    def _by_entry(cls, values: np.ndarray, region_names: Data) -> Self:
        inside = np.nan_to_num(values) != 0 if values.dtype.kind in "biuf" else as_labels(values) != ""
        distinct, codes = np.unique(values[inside], return_inverse=True)
        if not len(distinct):
            raise ValueError("regions has no region: all its entries are 0 or empty.")
        whole = np.full(len(values), len(distinct))
        whole[inside] = codes
        return cls(whole, _named(distinct, region_names).tolist())

    @classmethod
    def _by_mode(cls, given: list[Any], shape: tuple[int, ...], labels: Labels, region_names: Data) -> Self:
        """A mode without regions keeps its indices apart. Two networks are one region in either order."""
        texts = []
        for regions, size, known in zip(given, shape, labels):
            if regions is None:
                texts.append(as_labels(range(size) if known is None else known))
                continue
            along = true_ids(regions)
            if along is not None and known is not None:
                regions = to_numpy(regions)[find_labels(known, along, "regions", "X", spare=True)]
            if len(regions) != size:
                raise ValueError(f"regions has {len(regions)} labels for a mode of {size} entries.")
            texts.append(_named(to_numpy(regions), region_names))
        distinct, codes = zip(*(np.unique(text, return_inverse=True) for text in texts))
        sizes = list(map(len, distinct))
        grids = list(np.broadcast_arrays(*np.ix_(*codes)))
        twins = [
            at
            for at, one in enumerate(given)
            if one is not None and sum(other is one for other in given) == 2
        ]
        if twins:
            grids[twins[0]], grids[twins[1]] = np.sort([grids[at] for at in twins[:2]], 0)
        used, whole = np.unique(np.ravel_multi_index(grids, sizes).ravel(), return_inverse=True)
        places = zip(*np.unravel_index(used, sizes))
        joined = [" × ".join(text[at] for text, at in zip(distinct, place)) for place in places]
        return cls(whole, joined, texts[twins[0]] if twins else None)

    def means(self, samples: Samples) -> Tensor:
        """(n, regions), over the entries that each sample has."""
        codes = send(self.codes, samples.device)
        count = len(self.names)

        def change(block: Tensor) -> Tensor:
            flat = block.flatten(1)
            parts = (flat.nan_to_num(0, 0, 0), flat.isfinite().to(flat.dtype))
            totals, counts = (
                flat.new_zeros(len(flat), count + 1).index_add_(1, codes, part) for part in parts
            )
            return (totals / counts)[:, :count]

        return gathered(mapped(samples, change, shape=(count,)))


def _named(numbers: np.ndarray, region_names: Data) -> np.ndarray:
    """The name of each of an atlas's `numbers`, or without names the number as text."""
    texts = as_labels(numbers)
    if region_names is None:
        return texts
    if not hasattr(region_names, "items"):
        # Lists come with and without a name for the background, so only the length tells where they begin.
        highest = int(np.max(numbers)) if numbers.dtype.kind in "iuf" else -1
        if len(region_names) not in (highest, highest + 1):
            raise ValueError(
                f"region_names lists {len(region_names)} names, but the regions are numbered up to "
                f"{as_labels(np.unique(numbers))[-1]}. Give a dict from each number to its name."
            )
        region_names = dict(enumerate(region_names, highest + 1 - len(region_names)))
    known = {as_text(number): as_text(name) for number, name in region_names.items()}
    if absent := [text for text in dict.fromkeys(texts) if text not in known]:
        raise ValueError(f"region_names has no name for the region(s) {listing(absent)}.")
    return np.array([known[text] for text in texts])


def _label_table(image: Data) -> dict[int, str] | None:
    """The names that a GIFTI or CIFTI atlas gives its own numbers."""
    if hasattr(image, "labeltable"):
        return image.labeltable.get_labels_as_dict() or None
    tables = getattr(image.header.get_axis(0), "label", None) if hasattr(image.header, "get_axis") else None
    return None if tables is None else {number: name for number, (name, _) in tables[0].items()}


def _image_values(image: Data, space: Data) -> np.ndarray:
    """An atlas on the samples' surface, or on their grid, where each voxel takes the nearest label."""
    atlas = as_labelled([image])
    check_same_surface(atlas.space.surface, "The atlas", (space or {}).get("surface"), "X")
    if atlas.space.affine is None or (space or {}).get("affine") is None:
        return atlas.values[0]
    grid = (space["shape"][:3], np.array(space["affine"]))
    volume = import_module("nibabel").Nifti1Image(atlas.values[0].astype(np.float64), atlas.space.affine)
    if volume.ndim != 3:
        raise ValueError(f"An atlas has one number for each voxel; got an image of shape {volume.shape}.")
    return import_module("nibabel.processing").resample_from_to(volume, grid, order=0).get_fdata()


def _downsampled(atlas: np.ndarray, shape: tuple[int, ...], space: Any) -> np.ndarray:
    """Each block of voxels goes to the region of its middle."""
    middles = [
        (np.arange(count) * step + step // 2).clip(max=size - 1)
        for count, step, size in zip(shape, space["downsample"], space["shape"])
    ]
    return atlas[np.ix_(*middles)]


def _in_order_of_x(atlas: Any, names: list[str], labels: Labels) -> np.ndarray:
    """A labelled atlas with its axes, and the entries along them, as X has them."""
    atlas_names, atlas_labels = read_axes(atlas)
    axes = locate_axes(names, atlas_names)
    is_unnamed = not any(map(is_named, atlas_names))
    if (
        is_unnamed
        and len(axes) == 2
        and _holds(atlas_labels[1], labels[0])
        and not _holds(atlas_labels[0], labels[0])
    ):
        axes = [1, 0]  # a table's axes seldom have names, but its labels show which is which
    values = to_numpy(bare(atlas)).transpose(axes)
    for mode, (axis, known) in enumerate(zip(axes, labels)):
        along = atlas_labels[axis]
        if along is not None and known is not None and not (is_pandas(atlas) and only_counts(known, along)):
            what = f"regions, along {names[mode]!r},"
            values = values.take(find_labels(known, along, what, "X", spare=True), mode)
        elif _differ(atlas_names[axis], names[mode]):
            raise ValueError(f"regions has the axis {atlas_names[axis]!r} where X has {names[mode]!r}.")
    return values


def _differ(first: str | None, second: str) -> bool:
    return is_named(first) and is_named(second) and name_key(str(first)) != name_key(second)


def _holds(along: np.ndarray | None, known: np.ndarray | None) -> bool:
    """Whether an axis of the regions has all the labels of a mode."""
    return (
        along is not None
        and known is not None
        and bool((locate(label_text(known), label_text(along)) >= 0).all())
    )


def _modes_of(regions: Any, shape: tuple[int, ...], names: list[str], labels: Labels) -> list[int]:
    """The modes that a list of regions serves: those with its labels or its name, or else with its length."""
    by_label = [mode for mode, known in enumerate(labels) if _holds(true_ids(regions), known)]
    axis = read_axes(regions)[0][0] if is_labelled(regions) else None
    by_name = [
        mode for mode, name in enumerate(names) if is_named(axis) and name_key(name) == name_key(str(axis))
    ]
    return by_label or by_name or [mode for mode, size in enumerate(shape) if size == len(regions)]
