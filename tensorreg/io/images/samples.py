"""The samples that go into a stack, each opened on its own and put on one grid."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tensorreg.io.arrays.matrices import read_matrix
from tensorreg.io.arrays.read import KNOWN_FILES, choose_samples, open_contents
from tensorreg.io.arrays.scans import NIFTI, PICTURES, Scan, held_scan, open_nifti, open_picture, scan_of
from tensorreg.io.files import check_memory, existing_file, format_shape, suffix_of
from tensorreg.io.labelled import LabelledArray, best_labelled, conform, label_both_sides, turn_onto
from tensorreg.io.orientation import find_turn, resample_image, uprightness
from tensorreg.io.space import compare_time_steps
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.surfaces import check_same_surface, is_image


def short_names(paths: Sequence[Path]) -> list[str]:
    """The paths below their common folder, without suffixes."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    root = os.path.commonpath([path.parent for path in whole])
    relative = [path.relative_to(root) for path in whole]
    return [
        (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix("").as_posix()
        for path in relative
    ]


def open_scan(path: Path, text: TextFormat, key: str | None = None, upright: bool = True) -> Scan:
    suffix = suffix_of(existing_file(path))
    if suffix in NIFTI + PICTURES:
        return open_nifti(path) if suffix in NIFTI else open_picture(path, upright)

    def read() -> LabelledArray:
        if suffix not in KNOWN_FILES:  # connectome tools have many suffixes for text
            return label_both_sides(read_matrix(path, text))
        return label_both_sides(choose_samples(open_contents(path, text, key), key))

    return held_scan(read(), str(path), read)  # memory holds one file at a time


def split_samples(array: LabelledArray, source: str) -> list[Scan]:
    def read(row: int) -> LabelledArray:
        return LabelledArray(array.values[row], array.names[1:], array.labels[1:], array.space)

    rows = range(len(array.values))
    return [held_scan(read(row), f"sample {row + 1} on {source}", partial(read, row)) for row in rows]


def usual_scan(scans: Sequence[Scan]) -> Scan:
    """One on the most common grid, and of equally common ones the nearest to RAS; else one with labels."""
    placed = [(scan, scan.affine) for scan in scans if scan.affine is not None]
    if not placed:
        name = best_labelled({scan.name: scan.labels for scan in scans})
        return next(scan for scan in scans if scan.name == name)
    grids = [(scan.shape, *np.round(affine, 2).flat) for scan, affine in placed]
    counts = Counter(grids)
    return placed[max(range(len(placed)), key=lambda i: (counts[grids[i]], uprightness(placed[i][1])))][0]


@dataclass(frozen=True)
class SampleGrid:
    """The voxels or labels of the sample `like`, on which the others are laid."""

    like: Scan
    resample: bool

    @property
    def labels(self) -> list[np.ndarray | None]:
        return list(self.like.labels) or [None] * len(self.like.shape)

    def resamples(self, scan: Scan) -> bool:
        like = self.like
        return (
            self.resample
            and scan.shape[3:] == like.shape[3:]
            and find_turn(scan.shape, scan.affine, like.shape, like.affine) is None
        )

    def reader(self, scan: Scan) -> Callable[[], np.ndarray]:
        """What reads `scan` onto the grid. A header that rules this out is refused at once."""
        like = self.like
        check_memory(scan.name, scan.shape, np.float64, "Make the images smaller.")
        check_same_surface(scan.surface, scan.name, like.surface, like.name)
        compare_time_steps(scan.time_step, scan.name, like.time_step, like.name)
        affine, target = scan.affine, like.affine
        if affine is not None and target is not None and self.resamples(scan):
            return lambda: resample_image(scan.read().values, affine, like.shape, target, scan.name)
        if affine is None and (any(scan.names) or any(own is not None for own in scan.labels)):
            wanted = LabelledArray(np.broadcast_to(0, like.shape), list(like.names), self.labels)
            return lambda: conform(scan.read(), scan.name, wanted, like.name)
        turn = turn_onto(scan.shape, affine, scan.name, like.shape, target, like.name)
        return lambda: turn.apply(scan.read().values)

    def read_mask(self, mask: Any, text: TextFormat, upright: bool) -> np.ndarray | None:
        """A mask of space holds at every time, and in every channel."""
        if mask is None:
            return None
        if isinstance(mask, str | os.PathLike):
            name, path = f"the mask {mask}", Path(mask).expanduser()
            scan = open_scan(path, text, upright=upright)
            array = scan.read()
            if suffix_of(path) in PICTURES:
                array = LabelledArray.plain(np.atleast_3d(array.values).max(2))
        elif is_image(mask):
            name = "the mask"
            scan = scan_of(mask, name)
            array = scan.read()
        else:
            name, array = (
                "the mask",
                mask if isinstance(mask, LabelledArray) else LabelledArray.plain(np.asarray(mask)),
            )
            scan = held_scan(array, name, lambda: array)
        array = replace(array, values=np.nan_to_num(array.values) != 0)
        shape, order = self.like.shape, array.values.ndim
        is_placed = scan.affine is not None and self.like.affine is not None
        if not 0 < order <= len(shape) or not (
            is_placed or sorted(array.values.shape) == sorted(shape[:order])
        ):
            raise ValueError(
                f"{name.replace('t', 'T', 1)} has shape {format_shape(array.values.shape)}, "
                f"but the samples {format_shape(shape)}."
            )
        part = replace(
            self.like, shape=shape[:order], names=self.like.names[:order], labels=self.labels[:order]
        )
        scan = replace(held_scan(array, name, lambda: array), affine=scan.affine, surface=scan.surface)
        inside = replace(self, like=part).reader(scan)() >= 0.5
        if not inside.any():
            raise ValueError(f"{name.replace('t', 'T', 1)} is zero everywhere, so it would leave nothing.")
        return np.broadcast_to(inside.reshape(inside.shape + (1,) * (len(shape) - order)), shape)
