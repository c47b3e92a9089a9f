"""Images that nibabel holds, as samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from tensorreg.io.arrays.scans import Scan, scan_of
from tensorreg.io.images.samples import split_samples
from tensorreg.io.images.stack import Stack
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.surfaces import is_image

if TYPE_CHECKING:
    from nibabel.filebasedimages import FileBasedImage


def from_images(images: "FileBasedImage | Sequence[FileBasedImage]") -> LabelledArray:
    """Images that a user passes as X. They have no ids, so other inputs are paired with them by position."""
    return Stack([], TextFormat(), None, None, 1, scans=held_scans(images)).read(None)


def held_scans(images: "FileBasedImage | Sequence[FileBasedImage]") -> list[Scan]:
    """Each image of a list is a sample. One image has a sample in each of its volumes or maps."""
    if isinstance(images, Sequence):
        for position in (position for position, image in enumerate(images) if not is_image(image)):
            kind = type(images[position]).__name__
            raise ValueError(f"X is a list of images, but its item {position} is a {kind}.")
        return [scan_of(image, image.get_filename() or f"image {at} of X") for at, image in enumerate(images)]
    whole = scan_of(images, images.get_filename() or "X")
    if whole.affine is not None and len(whole.shape) == 4:
        axes = [3, 0, 1, 2]
    elif whole.affine is None and len(whole.shape) > 1 and whole.names[0] in ("map", "time"):
        axes = list(range(len(whole.shape)))
    else:
        return [whole]
    scans = split_samples(whole.read().transpose(axes), whole.name)
    return [replace(scan, affine=whole.affine, header=whole.header) for scan in scans]
