"""A map of the brain as a mosaic of slices over the anatomy."""

from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, LinearSegmentedColormap
from matplotlib.figure import Figure

from tensorreg.estimator.arguments import check_integer, check_number
from tensorreg.labels.surfaces import is_image
from tensorreg.plot.style import PLAIN, WIDTH, NotebookFigure, shown

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

# Over grey anatomy, the strongest values are the brightest, and none is grey or white.
_COLD_HOT = LinearSegmentedColormap.from_list(
    "cold_hot",
    [
        (0, "#a8ffff"),
        (0.2, "#22aaff"),
        (0.499, "#1530a8"),
        (0.501, "#a01010"),
        (0.8, "#ff7a00"),
        (1, "#ffff70"),
    ],
)
_PLANES = ((1, 2), (0, 2), (0, 1))  # for a cut across each axis, the axes that run to the right and up
_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))
_BAR = 0.95  # inches for the colour bar
_MARGIN = 0.17  # inches below each slice, for its coordinate


@dataclass(frozen=True)
class _Volume:
    """Voxels whose axes run to the right, to the front and up."""

    values: np.ndarray
    origin: np.ndarray  # mm
    steps: np.ndarray

    @classmethod
    def of(cls, image: "SpatialImage", name: str, order: int) -> Self:
        if not is_image(image) or getattr(image, "affine", None) is None or image.shape[3:] not in ((), (1,)):
            raise ValueError(
                f"{name} must be a nibabel image of one volume; tensorreg.io.as_image makes one."
            )
        nibabel = import_module("nibabel")
        values = np.nan_to_num(np.asarray(image.dataobj, np.float32), posinf=0, neginf=0).reshape(
            image.shape[:3]
        )
        image = nibabel.as_closest_canonical(nibabel.Nifti1Image(values, image.affine))
        steps = np.linalg.norm(image.affine[:3, :3], axis=0)
        if not np.allclose(image.affine[:3, :3], np.diag(steps), atol=1e-3 * steps.min()):  # it is oblique
            image = import_module("nibabel.processing").resample_to_output(image, steps, order=order)
        return cls(np.asarray(image.dataobj), image.affine[:3, 3], steps)

    def places(self, axis: int) -> np.ndarray:
        return self.origin[axis] + self.steps[axis] * np.arange(self.values.shape[axis])

    def bounds(self, inside: np.ndarray) -> np.ndarray:
        """The box (3, 2) in mm around these voxels, or around all if there are none."""
        held = np.nonzero(inside if inside.any() else ~inside)
        ends = np.array([[index.min() - 0.5, index.max() + 0.5] for index in held])
        return self.origin[:, None] + self.steps[:, None] * ends

    def cut(self, axis: int, place: float) -> tuple[np.ndarray, tuple[float, float, float, float]]:
        """The slice at `place`, with its rows rising, and its extent. It is zero beyond the volume."""
        index = round((place - self.origin[axis]) / self.steps[axis])
        cells = self.values.take(index, axis, mode="clip").T * (0 <= index < self.values.shape[axis])
        x, y = (
            self.places(other)[[0, -1]] + self.steps[other] * np.array([-0.5, 0.5]) for other in _PLANES[axis]
        )
        return cells, (x[0], x[1], y[0], y[1])


def brain_map(
    image: "SpatialImage",
    underlay: "SpatialImage | None" = None,
    *,
    threshold: float | None = 0.0,
    label: str = "",
    cuts: int = 7,
    axes: str = "xyz",
) -> Figure:
    """Slices through the strongest parts of a map, with the subject's left on the left.

    Parameters
    ----------
    image : nibabel image
        One volume, such as `tensorreg.io.as_image` makes.
    underlay : nibabel image, optional
        The anatomy, on any grid of the same space.
    threshold : float or None
        Voxels up to this size are not drawn. With None, weak voxels fade out instead.
    label : str
        Of the colour bar: the quantity and its unit.
    cuts : int
        The number of slices in a row.
    axes : str
        A row for each letter: "x" is sagittal, "y" coronal and "z" axial.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> import nibabel
    >>> import numpy as np
    >>> t = np.random.default_rng(0).normal(size=(9, 11, 9))
    >>> brain_map(nibabel.Nifti1Image(t, np.eye(4)), threshold=2, label="t", axes="z").savefig("map.pdf")
    """
    check_integer("cuts", cuts)
    floor = 0.0 if threshold is None else check_number("threshold", threshold)
    if not axes or not set(axes) <= set("xyz"):
        raise ValueError(f"axes must be made of the letters x, y and z; got {axes!r}.")
    volume = _Volume.of(image, "image", 0)
    anatomy = None if underlay is None else _Volume.of(underlay, "underlay", 1)
    sizes = np.abs(volume.values) * (np.abs(volume.values) > floor)
    box = _box(volume, sizes > 0, anatomy)
    rows = ["xyz".index(letter) for letter in axes]
    figure, panels, bar = _mosaic(box, rows, cuts)
    scale = ScalarMappable(CenteredNorm(0, float(sizes.max()) or 1.0), _COLD_HOT)
    greys = (0.0, 1.0) if anatomy is None else _greys(anatomy.values)
    for axis, row in zip(rows, panels):
        for ax, place in zip(row, _cut_places(volume, sizes, axis, box[axis], cuts)):
            if anatomy is not None:
                cells, extent = anatomy.cut(axis, place)
                ax.imshow(
                    cells,
                    "gray",
                    vmin=greys[0],
                    vmax=greys[1],
                    origin="lower",
                    extent=extent,
                    interpolation="bilinear",
                )
            cells, extent = volume.cut(axis, place)
            colours = scale.to_rgba(cells)
            fading = np.square(2 * np.abs(cells) / scale.norm.vmax).clip(0, 1)
            colours[..., 3] = fading if threshold is None else np.abs(cells) > floor
            ax.imshow(colours, origin="lower", extent=extent, interpolation="none")
            _mark(ax, axis, place, box)
    _colour_bar(figure, bar, scale, sizes, volume.values, threshold is not None, label)
    return figure


def _box(volume: _Volume, drawn: np.ndarray, anatomy: _Volume | None) -> np.ndarray:
    """The head and all that is drawn, with a margin."""
    box = volume.bounds(np.ones_like(drawn))
    if anatomy is not None:
        black, white = _greys(anatomy.values)
        boxes = [anatomy.bounds(anatomy.values > black + 0.05 * (white - black))]
        boxes += [volume.bounds(drawn)] if drawn.any() else []
        box = np.stack([np.min(boxes, 0)[:, 0], np.max(boxes, 0)[:, 1]], 1)
    return box + 0.04 * np.ptp(box, axis=1).max() * np.array([-1, 1])


def _greys(values: np.ndarray) -> tuple[float, float]:
    """The values that are black and white. The anatomy stays short of white, below the map's colours."""
    black = float(values.min())
    tissue = values[values > black]
    return black, black + (1.25 * (float(np.percentile(tissue, 99)) - black) if tissue.size else 1.0)


def _mosaic(box: np.ndarray, rows: list[int], cuts: int) -> tuple[Figure, list[list[Axes]], Axes]:
    """Panels at one scale, placed in inches: a layout engine takes seconds over so many."""
    lengths = np.ptp(box, axis=1)
    cell = min((WIDTH - _BAR) / cuts, 2.2)
    scale = cell / max(lengths[list(_PLANES[axis])].max() for axis in rows)
    heights = [scale * lengths[_PLANES[axis][1]] + _MARGIN for axis in rows]
    width = cell * cuts + _BAR
    height = max(sum(heights) + 0.1, 1.3)
    figure = NotebookFigure(figsize=(width, height), facecolor="black")
    panels = []
    for row_height, bottom in zip(heights, height - 0.05 - np.cumsum(heights)):
        places = [
            (cell * at / width, (bottom + _MARGIN) / height, cell / width, (row_height - _MARGIN) / height)
            for at in range(cuts)
        ]
        panels.append([figure.add_axes(place) for place in places])
        for ax in panels[-1]:
            ax.set_axis_off()
    return figure, panels, figure.add_axes(((cell * cuts + 0.12) / width, 0.14, 0.12 / width, 0.72))


def _cut_places(volume: _Volume, sizes: np.ndarray, axis: int, ends: np.ndarray, count: int) -> np.ndarray:
    """The peak's slice, then those that hold most of the map and lie apart, then the widest gaps."""
    places = volume.places(axis)
    strength = np.square(sizes, dtype=np.float64).sum(_PLANES[axis])
    chosen = [places[np.unravel_index(sizes.argmax(), sizes.shape)[axis]]] if sizes.any() else []
    for index in np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]:
        if len(chosen) < count and np.abs(places[index] - np.array(chosen)).min() >= np.ptp(ends) / (
            2 * count
        ):
            chosen.append(places[index])
    inner = places[(places > ends[0]) & (places < ends[1])]
    while len(chosen) < min(count, len(inner)):
        chosen.append(inner[np.abs(inner[:, None] - np.array([*chosen, *ends])).min(1).argmax()])
    return np.unique(chosen)


def _mark(ax: Axes, axis: int, place: float, box: np.ndarray) -> None:
    across, up = _PLANES[axis]
    ax.set(xlim=box[across], ylim=box[up])
    write = partial(ax.text, transform=ax.transAxes, color="white", fontsize=7.5, ha="center", va="top")
    write(0.5, 0, f"{'xyz'[axis]} = {round(place, 1):zg} mm")
    write(0.13, 1, _SIDES[axis][0])
    write(0.87, 1, _SIDES[axis][1])


def _colour_bar(
    figure: Figure,
    ax: Axes,
    scale: ScalarMappable,
    sizes: np.ndarray,
    values: np.ndarray,
    is_cut: bool,
    label: str,
) -> None:
    """It has only the signs that the map has, and is grey where nothing is drawn."""
    bar = figure.colorbar(scale, cax=ax)
    drawn = values[sizes > 0]
    if drawn.size:
        ax.set_ylim(scale.norm.vmin * (drawn.min() < 0), scale.norm.vmax * (drawn.max() > 0))
        if is_cut:
            ax.axhspan(-np.abs(drawn).min(), np.abs(drawn).min(), color="#555555", linewidth=0, zorder=3)
    ax.tick_params(labelsize=7.5, colors="white")
    ax.yaxis.get_offset_text().set(color="white", fontsize=7.5)
    bar.set_label(shown(label, 60), color="white", fontsize=8, **PLAIN)
