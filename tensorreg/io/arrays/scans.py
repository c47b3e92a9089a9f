"""One image of nibabel's, or a picture. Its header is read at once, and its voxels when asked for."""

import gzip
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tensorreg.io.arrays.surfaces import from_cifti, from_gifti
from tensorreg.io.codes import without_codes
from tensorreg.io.files import reading, require
from tensorreg.io.labelled import LabelledArray
from tensorreg.labels.surfaces import Surface

NIFTI = (".nii", ".hdr", ".img", ".mgh", ".mgz", ".gii")
PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm")

# Pillow's modes that hold no plain intensities, or hold transparency.
_PICTURE_MODES = {"1": "L", "LA": "L"} | dict.fromkeys(["P", "PA", "RGBA", "CMYK", "YCbCr"], "RGB")
_EXIF_ORIENTATION, _GDAL_NODATA = 274, 42113
_SECONDS = {8: 1, 16: 1e-3, 24: 1e-6}  # by the bits of time in a header's xyzt_units


@dataclass(frozen=True)
class Scan:
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], LabelledArray]
    affine: np.ndarray | None = None
    header: Any = None
    name: str = ""  # for messages
    names: Sequence[str | None] = ()
    labels: Sequence[np.ndarray | None] = ()
    time_step: float | None = None
    surface: Surface | None = None


def held_scan(array: LabelledArray, name: str, read: Callable[[], LabelledArray]) -> Scan:
    """What `read` gives, of which `array` is a copy that is let go."""
    dtype = array.values.dtype.newbyteorder("=")
    surface = None if array.space is None else array.space.surface
    return Scan(
        array.values.shape, dtype, read, name=name, names=array.names, labels=array.labels, surface=surface
    )


def open_nifti(path: Path) -> Scan:
    def load() -> Any:
        with reading(path, "a NIfTI image" if path.suffix != ".gii" else "a GIFTI image"):
            return require("nibabel", "images").load(path, mmap=False)

    scan = scan_of(load(), str(path), path)
    if scan.surface is None or scan.surface["format"] != "gifti":
        return scan
    # A GIFTI image holds all its values, so it is opened anew and memory holds one file at a time.
    return replace(scan, read=lambda: from_gifti(load(), str(path)))


def scan_of(image: Any, name: str, path: Path | None = None) -> Scan:
    """Any image of nibabel's. With the `path` that it was just opened from, its checksum is compared too."""
    nibabel = require("nibabel", "images")
    if isinstance(image, nibabel.GiftiImage):
        return held_scan(from_gifti(image, name), name, lambda: from_gifti(image, name))

    def voxels() -> np.ndarray:
        return np.asarray(image.dataobj) if path is None else _voxels(image, path)

    shape = tuple(map(int, image.shape))
    if min(shape, default=0) < 1:
        raise ValueError(f"{name} is damaged or is not a NIfTI image: its header gives the shape {shape}")
    if isinstance(image, nibabel.Cifti2Image):
        with reading(name, "a CIFTI file"):
            image.header.get_axis(0)
        unread = from_cifti(image, np.broadcast_to(_voxel_type(image, name).type(0), shape), name)
        return held_scan(unread, name, lambda: from_cifti(image, voxels(), name))
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]
    dtype = _voxel_type(image, name)
    if image.affine is not None and not np.isfinite(image.affine).all():
        raise ValueError(f"{name} is damaged: its affine is not finite.")
    names: list[str | None] = [*"xyzt", *[None] * 3][: len(shape)]
    step = None
    if len(shape) > 3 and isinstance(image.header, nibabel.Nifti1Header):
        step = float(image.header["pixdim"][4]) * _SECONDS.get(int(image.header["xyzt_units"]) & 56, 0)

    def read() -> LabelledArray:
        return LabelledArray(voxels().astype(dtype, copy=False).reshape(shape), names, [None] * len(shape))

    step = step if step and np.isfinite(step) else None
    return Scan(shape, dtype, read, image.affine, image.header, name, names, time_step=step)


def _voxel_type(image: Any, name: str) -> np.dtype:
    """That of the values. The header of an image in memory may still have the type of its source."""
    stored = image.dataobj
    dtype = np.dtype(stored.dtype).newbyteorder("=")
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} holds voxels of type {dtype}, not real numbers.")
    is_scaled = (getattr(stored, "slope", 1), getattr(stored, "inter", 0)) != (1, 0)
    return np.promote_types(dtype, np.float32) if is_scaled else dtype


def _voxels(image: Any, path: Path) -> np.ndarray:
    stored = image.dataobj
    with reading(path, "a NIfTI image"):
        source = image.file_map["image"].filename
        if not source.lower().endswith(".gz"):
            return np.asarray(stored)
        with gzip.open(source) as file:
            layout = (stored.shape, stored.dtype, stored.offset, stored.slope, stored.inter)
            values = np.asarray(type(stored)(file, layout, mmap=False))
            file.read()  # the checksum is compared only at the end, which nibabel does not reach
    return values


def open_volumes(path: Path) -> list[Scan] | None:
    """Each volume of a 4-D NIfTI file, to be read on its own; None for any other image."""
    series = open_nifti(path)
    if len(series.shape) != 4 or series.affine is None:
        return None
    # An open file goes on from the last volume, where a new one would unpack all those before it again.
    image, count = require("nibabel", "images").load(path, mmap=False, keep_file_open=True), series.shape[3]
    volume = replace(series, shape=series.shape[:3], names=series.names[:3], time_step=None)

    def read(index: int) -> LabelledArray:
        with reading(path, "a NIfTI image"):
            values = np.asarray(image.dataobj[:, :, :, index]).astype(series.dtype, copy=False)
            if index == count - 1 and path.suffix.lower() == ".gz":
                with gzip.open(path) as file:
                    file.seek(0, 2)  # compares the checksum
        return LabelledArray(values.reshape(volume.shape), list(volume.names), [None] * 3)

    return [replace(volume, read=partial(read, i), name=f"volume {i + 1} of {path}") for i in range(count)]


def open_picture(path: Path, upright: bool = True) -> Scan:
    """With `upright` it is turned as viewers turn it, by the tag that a camera leaves."""
    pillow = require("PIL.Image", "images")
    with reading(path, "a picture"), pillow.open(path) as picture:
        mode, (width, height) = _PICTURE_MODES.get(picture.mode, picture.mode), picture.size
        nodata = [float(own) for own in filter(None, [getattr(picture, "tag_v2", {}).get(_GDAL_NODATA)])]
        frames = getattr(picture, "n_frames", 1)
        pixel = np.asarray(pillow.new(mode, (1, 1)))
        tag = picture.getexif().get(_EXIF_ORIENTATION, 1) if upright and "exif" in picture.info else 1
    if frames > 1:
        raise ValueError(f"{path} holds {frames} frames. Save such a stack as NIfTI or .npy.")
    shape = (*((width, height) if tag in (5, 6, 7, 8) else (height, width)), *pixel.shape[2:])
    names: list[str | None] = ["row", "column", "channel"]
    labels = [None, None, np.array(list(mode))][: len(shape)]

    def read() -> LabelledArray:
        with reading(path, "a picture"):
            with pillow.open(path) as picture:
                picture.verify()  # the checksums of a PNG file, which decoding skips
            with pillow.open(path) as picture:
                shown = picture if tag == 1 else require("PIL.ImageOps", "images").exif_transpose(picture)
                values = np.asarray(shown if shown.mode == mode else shown.convert("RGBA").convert(mode))
        return LabelledArray(without_codes(values, nodata), names[: len(shape)], labels)

    dtype = np.promote_types(pixel.dtype, np.float32) if nodata else pixel.dtype.newbyteorder("=")
    return Scan(shape, dtype, read, name=str(path), names=names[: len(shape)], labels=labels)
