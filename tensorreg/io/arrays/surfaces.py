"""GIFTI and CIFTI images: values on the vertices of a surface, or on its parcels."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tensorreg.io.files import require
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.space import ImageSpace
from tensorreg.labels.names import as_labels
from tensorreg.labels.surfaces import VERTEX, Part, Surface, pack_indices, part_indices, structure_of

if TYPE_CHECKING:
    from nibabel import Cifti2Image, GiftiImage
    from nibabel.cifti2 import BrainModelAxis

# A hemisphere in a file's name, as BIDS, the Human Connectome Project and FreeSurfer write it.
_HEMISPHERE = re.compile(r"hemi-([LR])|\.([LR])\.|(?<![^\W_])([lr])h(?![^\W_])")
_STRUCTURE = "CIFTI_STRUCTURE_"


def from_gifti(image: "GiftiImage", name: str) -> LabelledArray:
    """One map as (vertices,), and several as (maps, vertices)."""
    geometry = [*image.get_arrays_from_intent("pointset"), *image.get_arrays_from_intent("triangle")]
    maps = [np.atleast_2d(array.data.T) for array in image.darrays if array not in geometry]
    if not maps:
        raise ValueError(
            f"{name} holds no values on its vertices. A mesh is for neighbours, and is no sample."
        )
    if len({values.shape[1:] for values in maps}) > 1 or maps[0].ndim > 2:
        raise ValueError(f"The arrays of {name} do not all have one value for each vertex.")
    values = np.concatenate(maps)
    count = values.shape[1]
    side = _HEMISPHERE.search(Path(name).name)
    by_name = (
        "" if side is None else "CORTEX_LEFT" if "L" in side.groups() or side[3] == "l" else "CORTEX_RIGHT"
    )
    part = Part(
        structure=structure_of(image) or by_name, vertices=count, indices=pack_indices(np.arange(count))
    )
    surface = Surface(format="gifti", parts=[part], volume=None, affine=None)
    array = LabelledArray(values, ["map", VERTEX], [None, None])
    return _on(LabelledArray(values[0], [VERTEX], [None]) if len(values) == 1 else array, surface)


def from_cifti(image: "Cifti2Image", values: np.ndarray, name: str) -> LabelledArray:
    """Parcellated files are labelled matrices. An axis that holds one map is dropped."""
    cifti = require("nibabel.cifti2", "images")
    kinds = {cifti.ParcelsAxis: "parcel", cifti.SeriesAxis: "time", cifti.BrainModelAxis: VERTEX}
    every_axis = [image.header.get_axis(axis) for axis in range(image.ndim)]
    axes = [axis for axis in every_axis if len(axis) > 1 or type(axis) in kinds]
    names: list[str | None] = [kinds.get(type(axis), "map") for axis in axes]
    if VERTEX in names[:-1]:
        raise ValueError(
            f"{name} is a dense connectome. Parcellate it first, as wb_command -cifti-parcellate does."
        )
    labels = [
        None if kind == VERTEX else as_labels(np.round(axis.time, 6) if kind == "time" else axis.name)
        for axis, kind in zip(axes, names)
    ]
    if VERTEX in names and "map" in names and len(set(axes[0].name)) < len(axes[0]):
        labels[0] = None  # maps often have no names
    names = ["from parcel", "to parcel"] if names == ["parcel", "parcel"] else names
    array = LabelledArray(values.reshape([len(axis) for axis in axes]), names, labels)
    return _on(array, _surface_of(axes[-1])) if VERTEX in names else array


def _on(array: LabelledArray, surface: Surface) -> LabelledArray:
    shape = array.values.shape
    return LabelledArray(
        array.values, array.names, array.labels, ImageSpace(shape, (1,) * len(shape), surface=surface)
    )


def _surface_of(axis: "BrainModelAxis") -> Surface:
    parts = []
    for structure, _, model in axis.iter_structures():
        count = axis.nvertices.get(structure)
        indices = np.ravel_multi_index(model.voxel.T, axis.volume_shape) if count is None else model.vertex
        parts.append(
            Part(
                structure=str(structure).removeprefix(_STRUCTURE),
                vertices=None if count is None else int(count),
                indices=pack_indices(indices),
            )
        )
    if axis.affine is None:
        return Surface(format="cifti", parts=parts, volume=None, affine=None)
    return Surface(
        format="cifti", parts=parts, volume=list(map(int, axis.volume_shape)), affine=axis.affine.tolist()
    )


def surface_image(maps: np.ndarray, surface: Surface) -> "GiftiImage | Cifti2Image":
    """`maps` (maps, entries) in the format that the samples had."""
    nibabel = require("nibabel", "images")
    maps = maps.astype(np.float32)
    if surface["format"] == "gifti":
        structure = surface["parts"][0]["structure"].title().replace("_", "")
        meta = nibabel.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
        return nibabel.GiftiImage(
            meta=meta, darrays=[nibabel.gifti.GiftiDataArray(values) for values in maps]
        )
    models = [_brain_model(part, surface) for part in surface["parts"]]
    names = nibabel.cifti2.ScalarAxis([f"map {number + 1}" for number in range(len(maps))])
    image = nibabel.Cifti2Image(maps, (names, sum(models[1:], models[0])))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    return image


def _brain_model(part: Part, surface: Surface) -> "BrainModelAxis":
    axis = require("nibabel.cifti2", "images").BrainModelAxis
    structure = _STRUCTURE + part["structure"]
    if part["vertices"] is not None:
        return axis.from_surface(part_indices(part), part["vertices"], structure)
    volume = tuple(surface["volume"] or ())
    voxels = np.stack(np.unravel_index(part_indices(part), volume), 1)
    return axis(structure, voxel=voxels, affine=np.array(surface["affine"]), volume_shape=volume)
