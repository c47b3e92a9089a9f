"""Results for other programs: CSV for spreadsheets, and NIfTI for image viewers."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.io.files import FilePath, format_shape, require
from tensorreg.io.space import ImageSpace
from tensorreg.runtime.atomic import atomic_path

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
    nibabel = require("nibabel", "images")
    if space is None or not space.is_nifti:
        raise ValueError("A NIfTI map needs the space of NIfTI input.")
    coef = np.asarray(coef)
    if coef.shape == space.sample_shape:
        volume = space.to_image(coef, per_block)
    elif coef.shape[1:] == space.sample_shape:
        volume = np.stack([space.to_image(own, per_block) for own in coef], axis=-1)
    else:
        raise ValueError(
            f"coef has shape {format_shape(coef.shape)}, but a sample {format_shape(space.sample_shape)}."
        )
    image = nibabel.Nifti1Image(volume.astype(np.float32), space.affine)
    if isinstance(space.header, nibabel.Nifti1Header):
        _copy_geometry(space.header, image, has_time=len(space.shape) > 3)
    elif space.time_step:
        image.header["pixdim"][4] = space.time_step
        image.header.set_xyzt_units(t="sec")
    with atomic_path(path) as temporary:
        nibabel.save(image, temporary)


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
