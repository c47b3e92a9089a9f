"""nibabel's images, and which vertex or voxel each entry of a GIFTI or CIFTI image is."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypedDict, TypeGuard

import numpy as np

from tensorreg.runtime.libraries import is_from

if TYPE_CHECKING:
    from nibabel import GiftiImage
    from nibabel.filebasedimages import FileBasedImage

VERTEX = "vertex"  # the name of that mode


class Part(TypedDict):
    """Consecutive entries that lie in one structure."""

    structure: str  # such as CORTEX_LEFT; empty if a GIFTI file does not say
    vertices: int | None  # of the structure's whole mesh; None if it is made of voxels
    indices: str  # packed: each entry's vertex, or its flat position in the volume


class Surface(TypedDict):
    """Plain values, so that a model can store them."""

    format: str  # "gifti" or "cifti"
    parts: list[Part]
    volume: list[int] | None
    affine: list[list[float]] | None


def pack_indices(indices: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.diff(indices, prepend=0).astype("<i4").tobytes())).decode()


def part_indices(part: Part) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(part["indices"])), "<i4").cumsum()


def check_same_surface(surface: Surface | None, name: str, usual: Surface | None, usual_name: str) -> None:
    """Two hemispheres, or two masks of the medial wall, can have equally many entries."""
    if surface is None or usual is None:
        return
    pairs = list(zip(surface["parts"], usual["parts"]))
    for part, other in pairs:
        if part["structure"] and other["structure"] and part["structure"] != other["structure"]:
            raise ValueError(
                f"{name} lies on {part['structure']}, but {usual_name} on {other['structure']}. Read each "
                "hemisphere as an array of its own (data=several), or join them in a CIFTI file."
            )
    if len(surface["parts"]) != len(usual["parts"]) or not all(
        part["vertices"] == other["vertices"] and np.array_equal(part_indices(part), part_indices(other))
        for part, other in pairs
    ):
        raise ValueError(f"{name} has other vertices than {usual_name}. Resample them to one mesh.")


def structure_of(image: "GiftiImage") -> str:
    """As CIFTI spells it. Programs put it in the file's metadata, or in that of its first array."""
    found = [holder.meta.get("AnatomicalStructurePrimary") for holder in (image, *image.darrays[:1])]
    name = next(filter(None, found), "")
    return {"CortexLeft": "CORTEX_LEFT", "CortexRight": "CORTEX_RIGHT"}.get(name, "")


def is_image(value: object) -> bool:
    return is_from(value, "nibabel.filebasedimages", "FileBasedImage")


def holds_images(value: object) -> TypeGuard["FileBasedImage | Sequence[FileBasedImage]"]:
    """Whether it is an image of nibabel's, or a list that begins with one."""
    return is_image(value[0] if isinstance(value, list | tuple) and value else value)


def is_mesh(value: object) -> bool:
    """Whether it is a GIFTI image, or a list of them."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return is_from(first, "nibabel.gifti", "GiftiImage")


def mesh_pairs(given: "GiftiImage | list[GiftiImage]", surface: Surface | None, size: int) -> np.ndarray:
    """The entries (2, pairs) that share a side of a triangle, or a face of a voxel in one structure."""
    meshes = list(given) if isinstance(given, list | tuple) else [given]
    if not all(
        mesh.get_arrays_from_intent("triangle") and mesh.get_arrays_from_intent("pointset") for mesh in meshes
    ):
        raise ValueError(
            "neighbours needs a GIFTI file with a mesh's points and triangles, such as a .surf.gii."
        )
    counts = [len(mesh.agg_data("pointset")) for mesh in meshes]
    whole: list[Part] = [
        {"structure": "", "vertices": count, "indices": pack_indices(np.arange(count))} for count in counts
    ]
    pairs = []
    first = 0
    for part, mesh in _with_meshes(whole if surface is None else surface["parts"], meshes):
        indices = part_indices(part)
        if mesh is None:
            assert surface is not None and surface["volume"] is not None
            pairs.append(first + _voxel_pairs(indices, surface["volume"]))
        else:
            pairs.append(first + _vertex_pairs(indices, part, mesh))
        first += len(indices)
    if first != size:
        raise ValueError(f"The meshes have {first:,} vertices, but their mode has {size:,} entries.")
    return np.hstack(pairs)


def _with_meshes(parts: list[Part], meshes: list["GiftiImage"]) -> Iterator[tuple[Part, "GiftiImage | None"]]:
    """Each part's mesh is the one that names its structure, or else the next that names none."""
    left = list(meshes)
    for part in parts:
        if part["vertices"] is None:
            yield part, None
            continue
        named = [mesh for mesh in left if structure_of(mesh) == part["structure"]]
        fitting = named or [mesh for mesh in left if not (part["structure"] and structure_of(mesh))]
        if not fitting:
            raise ValueError(f"neighbours has no mesh for {part['structure'] or 'the surface'}.")
        left.remove(fitting[0])
        yield part, fitting[0]


def _vertex_pairs(indices: np.ndarray, part: Part, mesh: "GiftiImage") -> np.ndarray:
    count = len(mesh.agg_data("pointset"))
    if count != part["vertices"]:
        raise ValueError(
            f"A mesh has {count:,} vertices, but the samples lie on one of {part['vertices']:,}."
        )
    numbers = np.full(count, -1)
    numbers[indices] = np.arange(len(indices))
    corners = numbers[mesh.agg_data("triangle")]
    sides = np.sort([corners.ravel(), np.roll(corners, 1, 1).ravel()], 0)
    return np.unique(sides[:, sides[0] >= 0], axis=1)


def _voxel_pairs(indices: np.ndarray, volume: list[int]) -> np.ndarray:
    numbers = np.full(volume, -1)
    numbers.flat[indices] = np.arange(len(indices))
    along = (np.moveaxis(numbers, axis, 0) for axis in range(3))
    faces = np.hstack([np.stack([turned[:-1].ravel(), turned[1:].ravel()]) for turned in along])
    return faces[:, (faces >= 0).all(0)]
