"""A map of a scan as a reader of brain images expects it: upright, in millimetres, over the anatomy."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from tensorreg.io.files import require
from tensorreg.io.space import ImageSpace
from tensorreg.plot.brain import brain_map
from tensorreg.plot.modes import Mode

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage


def scan_map(
    volume: np.ndarray,
    anatomy: "np.ndarray | SpatialImage",
    affine: np.ndarray,
    label: str = "",
    fades: bool = True,
) -> Figure:
    """A mosaic over the `anatomy`, which is an image or has the same grid. Zeros are not drawn."""
    image = require("nibabel", "images").Nifti1Image
    underlay = image(anatomy.astype(np.float32), affine) if isinstance(anatomy, np.ndarray) else anatomy
    return brain_map(
        image(volume.astype(np.float32), affine), underlay, threshold=None if fades else 0, label=label
    )


def anatomy_of(mean: np.ndarray, spread: np.ndarray, space: ImageSpace) -> np.ndarray:
    """An underlay from the scans: their mean, or where they are centred, as contrasts are, their spread."""
    centred = np.abs(mean).sum() < spread.sum() / 2
    return space.to_image(spread if centred else mean, per_block=False)


def in_millimetres(modes: list[Mode], space: ImageSpace | None) -> list[Mode]:
    """A scan's three modes, labelled by position along the world's axis that each is nearest to."""
    if space is None or space.affine is None or len(modes) < 3:
        return modes
    named, middle = list(modes), (np.array(space.shape[:3]) - 1) / 2
    for axis, mode in enumerate(modes[:3]):
        world, step = int(np.abs(space.affine[:3, axis]).argmax()), space.downsample[axis]
        voxels = np.arange(len(mode.factor)) * step + (step - 1) / 2
        places = (space.affine @ [*middle, 1])[world] + space.affine[world, axis] * (voxels - middle[axis])
        named[axis] = replace(
            mode, name=f"{'xyz'[world]} (mm)", labels=np.char.mod("%.4g", places.round(1) + 0.0)
        )
    return named
