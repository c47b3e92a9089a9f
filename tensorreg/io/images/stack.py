"""Samples stacked into one array, in memory or on disk."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tensorreg.io.arrays.scans import NIFTI, PICTURES, Scan
from tensorreg.io.codes import without_codes
from tensorreg.io.files import FilePath, array_size, check_disk, check_memory, suffix_of
from tensorreg.io.images.samples import SampleGrid, open_scan, short_names, usual_scan
from tensorreg.io.labelled import LabelledArray, check_same_shape
from tensorreg.io.orientation import same_affine
from tensorreg.io.space import OWN_MASK, ImageSpace
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import as_labels
from tensorreg.labels.surfaces import check_same_surface
from tensorreg.runtime.atomic import atomic_path


class Stack:
    """Files whose headers agree, and the array that they will make. That of a fit has the space `fitted`.

    Each file is a sample, unless `scans` are the samples in one file or in memory.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        text: TextFormat,
        key: str | None,
        mask: Any,
        downsample: Any,
        fitted: ImageSpace | None = None,
        resample: bool = False,
        scans: Sequence[Scan] | None = None,
    ) -> None:
        self.paths, self.text, self.key, self.is_new = list(paths), text, key, fitted is None
        upright = fitted is None or fitted.is_upright
        self.scans = scans or [open_scan(path, text, key, upright) for path in paths]
        if text.missing_values:
            self.scans = [_without_codes(scan, text.missing_values) for scan in self.scans]
        self.ids = None if scans else as_labels(short_names(paths))
        usual = usual_scan(self.scans)
        self.grid = SampleGrid(usual if fitted is None else _like_fitted(usual, fitted), resample)
        self._readers = [self.grid.reader(scan) for scan in self.scans]
        like = self.grid.like
        factors = _read_factors(downsample, like.shape, suffix_of(paths[0]) if paths else NIFTI[0])
        if like.surface and max(factors) > 1:
            raise ValueError(
                "downsample is for volumes: on a surface, consecutive vertices are no neighbours."
            )
        inside = self.grid.read_mask(mask, text, upright)
        space = ImageSpace(
            like.shape,
            factors,
            inside,
            like.affine,
            like.header,
            time_step=like.time_step,
            is_upright=upright,
            surface=like.surface,
        )
        space = space if fitted is None else _as_fitted(space, fitted)
        self.space = replace(space, labels=like.labels if space.changes_images else ())
        self.shape = (len(self.scans), *self.space.sample_shape)
        is_averaged = self.space.is_downsampled or any(map(self.grid.resamples, self.scans))
        self.dtype = np.result_type(*{scan.dtype for scan in self.scans}, *[np.float32] * is_averaged)
        self.size = array_size(self.shape, self.dtype)

    def read(self, cache: FilePath | None) -> LabelledArray:
        if cache is None:
            check_memory("The stacked files", self.shape, self.dtype, "Set cache to a folder, or downsample.")
            self._note_absent()
            values = np.empty(self.shape, self.dtype)
            for row, sample in enumerate(self._samples()):
                values[row] = sample
        else:
            values = self._on_disk(Path(cache).expanduser())
        labels = self.space.sample_labels(self.grid.labels)
        return LabelledArray(values, [None, *self.grid.like.names], [self.ids, *labels], self.space)

    def _samples(self) -> Iterator[np.ndarray]:
        return (self.space.to_sample(read()) for read in self._readers)

    def _note_absent(self) -> None:
        """Find the voxels that no scan has, which would otherwise spoil each block that holds one."""
        if not (self.is_new and self.space.is_downsampled):
            return
        absent = np.ones(self.space.shape, dtype=bool) if self.space.mask is None else self.space.mask
        for read in self._readers:
            absent = absent & ~np.isfinite(read())
            if not absent.any():
                return
        self.space = replace(self.space, absent=absent)

    def _on_disk(self, folder: Path) -> np.ndarray:
        from filelock import FileLock

        target = folder / f"stack-{self._fingerprint()}.npy"
        if not self._is_whole(target):
            folder.mkdir(parents=True, exist_ok=True)
            # Of jobs that start together, one stacks and the rest wait.
            with FileLock(target.with_suffix(".lock")):
                if not self._is_whole(target):
                    self._write(target)
        stored = ImageSpace.from_json(json.loads(target.with_suffix(".json").read_text()))
        self.space = replace(self.space, absent=stored.absent)
        return np.load(target, mmap_mode="r")

    def _is_whole(self, target: Path) -> bool:
        return target.exists() and target.stat().st_size > self.size and target.with_suffix(".json").exists()

    def _write(self, target: Path) -> None:
        for leftover in target.parent.glob(f".*.{target.name}"):  # of a job that was killed
            leftover.unlink()
        check_disk("The stacked files", self.size, target.parent)
        self._note_absent()
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
        # Plain writes: a full disk is then an error, where a memory map would kill the process.
        with atomic_path(target) as temporary, temporary.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for sample in self._samples():
                file.write(np.ascontiguousarray(sample, self.dtype).data)
        with atomic_path(target.with_suffix(".json")) as temporary:
            temporary.write_text(json.dumps(self.space.describe()))

    def _fingerprint(self) -> str:
        files = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in self.paths]
        samples = [scan.name for scan in self.scans] if len(files) == 1 else None
        space = replace(self.space, labels=self.grid.labels).describe()
        recipe = [files, samples, space, self.is_new, self.dtype.str, self.key, vars(self.text)]
        return hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:20]


def _without_codes(scan: Scan, codes: Sequence[float]) -> Scan:
    def read() -> LabelledArray:
        array = scan.read()
        return replace(array, values=without_codes(array.values, codes))

    return replace(scan, read=read, dtype=np.promote_types(scan.dtype, np.float32))


def _like_fitted(usual: Scan, fitted: ImageSpace) -> Scan:
    """The sample whose grid new ones get. Labelled matrices that the fit did not mask are aligned later."""
    name = "each sample of the fit"
    check_same_surface(usual.surface, usual.name, fitted.surface, name)
    if usual.affine is not None and fitted.affine is not None:
        header = usual.header if same_affine(usual.affine, fitted.affine) else None
        usual = replace(usual, affine=fitted.affine, header=header, time_step=fitted.time_step)
    elif not fitted.changes_images and any(own is not None for own in usual.labels):
        return usual
    if len(usual.shape) != len(fitted.shape):
        check_same_shape(usual.shape, usual.name, fitted.shape, name)
    return replace(usual, shape=fitted.shape, labels=fitted.labels or usual.labels, name=name)


def _as_fitted(space: ImageSpace, fitted: ImageSpace) -> ImageSpace:
    other_mask = space.mask is not None and (
        fitted.mask is None or not np.array_equal(space.mask, fitted.mask)
    )
    if other_mask or (space.is_downsampled and space.downsample != fitted.downsample):
        raise ValueError(f"The mask or downsampling differs from the fit's. {OWN_MASK}")
    if not fitted.changes_images:
        return space
    return replace(space, mask=fitted.mask, downsample=fitted.downsample, absent=fitted.absent)


def _read_factors(downsample: Any, shape: tuple[int, ...], suffix: str) -> tuple[int, ...]:
    """One factor applies to the axes of space: not to time, or to a picture's channels."""
    spatial = 2 if suffix in PICTURES else 3 if suffix in NIFTI else len(shape)
    factors = (
        list(downsample)
        if np.ndim(downsample)
        else [downsample if i < spatial else 1 for i in range(len(shape))]
    )
    if len(factors) != len(shape) or not all(
        isinstance(own, int | np.integer) and own >= 1 for own in factors
    ):
        raise ValueError(
            f"downsample must be a positive whole number, or a list of {len(shape)}, one for each axis; "
            f"got {downsample}."
        )
    return tuple(map(int, factors))
