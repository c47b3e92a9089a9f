"""Results for other programs: CSV for spreadsheets, and images for viewers."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tensorreg.io.arrays.surfaces import surface_image
from tensorreg.io.files import FilePath, format_shape, require
from tensorreg.io.images.held import from_images
from tensorreg.io.space import ImageSpace
from tensorreg.labels.surfaces import holds_images
from tensorreg.runtime.atomic import atomic_path

if TYPE_CHECKING:
    from nibabel.filebasedimages import FileBasedImage

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _inert(cell: Any) -> Any:
    formula = isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if formula else cell


def write_csv(table: pd.DataFrame, path: FilePath) -> None:
    """Write UTF-8 without the index. Text that a spreadsheet would run gets a leading apostrophe.

    Parameters
    ----------
    table : DataFrame
        What to write.
    path : path
        The file, which is written whole or not at all.

    Examples
    --------
    >>> import pandas as pd
    >>> write_csv(pd.DataFrame({"id": ["=A1"], "score": [0.5]}), "scores.csv")
    """
    columns = [
        cells if pd.api.types.is_numeric_dtype(cells) else cells.astype(object).map(_inert)
        for _, cells in table.reset_index(drop=True).items()
    ]
    with atomic_path(path) as temporary:
        # With this line end, a cell that holds either of its characters is quoted.
        pd.DataFrame(dict(enumerate(columns))).to_csv(
            temporary, header=[_inert(name) for name in table.columns], index=False, lineterminator="\r\n"
        )


def write_nifti(coef: np.ndarray, space: ImageSpace, path: FilePath, per_block: bool = True) -> None:
    """Write coefficients on the grid of the scans that `space` describes, with 0 outside its mask.

    Parameters
    ----------
    coef : array shaped like a sample
        A leading class axis becomes the last axis.
    space : ImageSpace
        That of the scans, from `read_images`.
    path : path
        The file to write.
    per_block : bool
        Share a block's coefficient out among its voxels. False gives it whole to each, as suits a pattern or
        a statistic.

    Examples
    --------
    >>> import numpy as np
    >>> space = ImageSpace((4, 4, 4), (2, 2, 2), affine=np.eye(4))
    >>> write_nifti(np.ones((2, 2, 2)), space, "map.nii.gz")
    """
    if space is None or not space.is_nifti:
        raise ValueError("A NIfTI map needs the space of NIfTI input.")
    write_image(as_image(coef, space, per_block), path)


def write_image(image: "FileBasedImage", path: FilePath) -> None:
    with atomic_path(path) as temporary:
        require("nibabel", "images").save(image, temporary)


def image_suffix(space: ImageSpace | None) -> str | None:
    """That of a map of these samples; None if they were no images of the brain."""
    if space is not None and space.surface:
        return ".func.gii" if space.surface["format"] == "gifti" else ".dscalar.nii"
    return ".nii.gz" if space is not None and space.is_nifti else None


def as_image(values: Any, like: Any = None, per_block: bool | None = None) -> "FileBasedImage":
    """A map as an image of nibabel's, in the form that the samples had: NIfTI, GIFTI or CIFTI.

    Parameters
    ----------
    values : array shaped like a sample, or a fitted model
        A model stands for its `coef_`. A leading axis of classes gives several volumes or maps.
    like : fitted model, LabelledArray, ImageSpace or images, optional
        What says where the entries of an array lie.
    per_block : bool, optional
        As for `write_nifti`. By default true for a model's coefficients, and false for an array.

    Returns
    -------
    Nifti1Image, GiftiImage or Cifti2Image
        With 0 outside the mask. Its `to_filename` writes it.

    Examples
    --------
    >>> import numpy as np
    >>> space = ImageSpace((4, 4, 4), (2, 2, 2), affine=np.eye(4))
    >>> as_image(np.ones((2, 2, 2)), space).shape
    (4, 4, 4)
    """
    is_model = hasattr(values, "coef_")
    space = _space_of(values if like is None else like)
    coef = np.asarray(values.coef_ if is_model else values)
    if space.sample_shape not in (coef.shape, coef.shape[1:]):
        raise ValueError(
            f"coef has shape {format_shape(coef.shape)}, but a sample {format_shape(space.sample_shape)}."
        )
    shares = is_model if per_block is None else per_block
    maps = np.stack([space.to_image(each, shares) for each in coef.reshape(-1, *space.sample_shape)])
    if space.surface:
        return surface_image(maps.reshape(-1, maps.shape[-1]), space.surface)
    nibabel = require("nibabel", "images")
    volume = maps[0] if coef.shape == space.sample_shape else np.moveaxis(maps, 0, -1)
    image = nibabel.Nifti1Image(volume.astype(np.float32), space.affine)
    if isinstance(space.header, nibabel.Nifti1Header):
        _copy_geometry(space.header, image, has_time=len(space.shape) > 3)
    elif space.time_step:
        image.header["pixdim"][4] = space.time_step
        image.header.set_xyzt_units(t="sec")
    return image


def _space_of(like: Any) -> ImageSpace:
    if holds_images(like):
        like = from_images(like[:1] if isinstance(like, list | tuple) else like)
    stored = getattr(like, "space_", None)
    space = ImageSpace.from_json(stored) if stored else getattr(like, "space", like)
    if not isinstance(space, ImageSpace) or image_suffix(space) is None:
        raise ValueError(
            "An image needs the places of its entries: pass a linear model that was fitted on NIfTI, GIFTI "
            "or dense CIFTI images, or an array with such a model or such samples as like."
        )
    return space


def _copy_geometry(header: Any, image: Any, has_time: bool) -> None:
    """Nothing else carries over: the scans' scaling, display range and intent would misdescribe a map."""
    if header["sform_code"] or header["qform_code"]:
        image.set_sform(*header.get_sform(coded=True))
        image.set_qform(*header.get_qform(coded=True))
    # Programs leave codes here that the standard does not have.
    length, time = int(header["xyzt_units"]) & 7, int(header["xyzt_units"]) & 56
    image.header.set_xyzt_units(length if length <= 3 else 0, time if has_time and time <= 48 else 0)
    if has_time:
        image.header["pixdim"][4], image.header["toffset"] = header["pixdim"][4], header["toffset"]
