"""A map of a scan as a reader of brain images expects it: upright, in millimetres, over the anatomy."""

from dataclasses import replace

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from tensorreg.io.files import require
from tensorreg.io.space import ImageSpace
from tensorreg.plot.modes import Mode
from tensorreg.plot.style import WIDTH, annotate, cell_edges, new_figure

_AXES = ("left to right (mm)", "back to front (mm)", "bottom to top (mm)")


def scan_map(volume: np.ndarray, anatomy: np.ndarray, affine: np.ndarray) -> Figure:
    """Three cuts through the largest voxel. Weak voxels fade into the `anatomy`, which has the same grid."""
    orientations = require("nibabel", "images").orientations
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, volume.shape)
    volume, anatomy = (orientations.apply_orientation(each, turn) for each in (volume, anatomy))
    peak = np.unravel_index(np.abs(volume).argmax(), volume.shape)
    place, limit = (affine @ [*peak, 1])[:3], float(np.abs(volume).max()) or 1.0
    edges = [
        cell_edges(place[axis] + affine[axis, axis] * (np.arange(size) - peak[axis]))
        for axis, size in enumerate(volume.shape)
    ]
    planes = [[other for other in range(3) if other != axis] for axis in range(3)]
    figure, [axes] = new_figure(1, 3, (WIDTH, 3.0), width_ratios=[np.ptp(edges[x]) for x, _ in planes])
    darkest = anatomy.min() + 1.8 * (np.ptp(anatomy) or 1)  # the anatomy stays pale
    for axis, (ax, (x, y)) in enumerate(zip(axes, planes)):
        cells, behind = (each.take(peak[axis], axis).T for each in (volume, anatomy))
        grid = {
            "origin": "lower",
            "extent": (*edges[x][[0, -1]], *edges[y][[0, -1]]),
            "interpolation": "nearest",
        }
        ax.imshow(behind, "gray_r", vmin=anatomy.min(), vmax=darkest, **grid)
        image = ax.imshow(
            cells, "RdBu_r", CenteredNorm(0, limit), alpha=(3 * np.abs(cells) / limit).clip(0, 1), **grid
        )
        annotate(ax, f"{'xyz'[axis]} = {place[axis]:z.3g} mm", _AXES[x], _AXES[y])
    figure.colorbar(image, ax=axes, fraction=0.03, aspect=20).ax.tick_params(labelsize=8)
    return figure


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
