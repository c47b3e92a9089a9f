"""One image: NIfTI, MGH or a picture. Its header is read at once, and its voxels when asked for."""

import gzip
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tensorreg.io.codes import without_codes
from tensorreg.io.files import reading, require
from tensorreg.io.labelled import LabelledArray
from tensorreg.labels.names import as_labels

NIFTI = (".nii", ".hdr", ".img", ".mgh", ".mgz")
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


def held_scan(array: LabelledArray, name: str, read: Callable[[], LabelledArray]) -> Scan:
    """What `read` gives, of which `array` is a copy that is let go."""
    dtype = array.values.dtype.newbyteorder("=")
    return Scan(array.values.shape, dtype, read, name=name, names=array.names, labels=array.labels)


def open_nifti(path: Path) -> Scan:
    nibabel = require("nibabel", "images")
    with reading(path, "a NIfTI image"):
        image = nibabel.load(path, mmap=False)
        shape, dtype = tuple(map(int, image.shape)), image.get_data_dtype().newbyteorder("=")
        if min(shape, default=0) < 1:
            raise ValueError(f"its header gives the shape {shape}")
    if isinstance(image, nibabel.Cifti2Image):
        return _open_cifti(image, path)
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]
    if dtype.kind not in "iuf":
        raise ValueError(f"{path} holds voxels of type {dtype}, not real numbers.")
    if not np.isfinite(image.affine).all():
        raise ValueError(f"{path} is damaged: its affine is not finite.")
    if (image.dataobj.slope, image.dataobj.inter) != (1, 0):
        dtype = np.promote_types(dtype, np.float32)
    names: list[str | None] = [*"xyzt", *[None] * 3][: len(shape)]
    step = None
    if len(shape) > 3 and isinstance(image.header, nibabel.Nifti1Header):
        step = float(image.header["pixdim"][4]) * _SECONDS.get(int(image.header["xyzt_units"]) & 56, 0)

    def read() -> LabelledArray:
        values = _voxels(image, path).astype(dtype, copy=False).reshape(shape)
        return LabelledArray(values, names, [None] * len(shape))

    step = step if step and np.isfinite(step) else None
    return Scan(shape, dtype, read, image.affine, image.header, str(path), names, time_step=step)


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


def _open_cifti(image: Any, path: Path) -> Scan:
    """Parcellated files are labelled matrices. An axis that holds one map is dropped."""
    cifti = require("nibabel.cifti2", "images")
    with reading(path, "a CIFTI file"):
        axes = [image.header.get_axis(axis) for axis in range(image.ndim)]
    axes = [axis for axis in axes if len(axis) > 1 or not isinstance(axis, cifti.ScalarAxis)]
    kinds = {cifti.ParcelsAxis: "parcel", cifti.ScalarAxis: "map", cifti.SeriesAxis: "time"}
    if not all(type(axis) in kinds for axis in axes):
        raise ValueError(
            f"{path} is a dense or label CIFTI file. Only parcellated ones are read (.pconn.nii, "
            ".pscalar.nii, .ptseries.nii): use wb_command -cifti-parcellate, or save its array as .npy."
        )
    names: list[str | None] = [kinds[type(axis)] for axis in axes]
    labels: list[np.ndarray | None] = [
        as_labels(np.round(axis.time, 6) if name == "time" else axis.name) for axis, name in zip(axes, names)
    ]
    names = ["from parcel", "to parcel"] if names == ["parcel", "parcel"] else names

    def read() -> LabelledArray:
        return LabelledArray(_voxels(image, path).reshape([len(axis) for axis in axes]), names, labels)

    return held_scan(read(), str(path), read)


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
