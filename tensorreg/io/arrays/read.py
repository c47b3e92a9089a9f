"""Arrays and tables from a file of any format, chosen by its suffix."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from math import prod
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd

from tensorreg.io.arrays.matrices import read_matrix
from tensorreg.io.arrays.scans import NIFTI, PICTURES, open_nifti, open_picture
from tensorreg.io.codes import note_codes, without_codes
from tensorreg.io.contents import TOO_LARGE, Contents, Group, Item, held_array
from tensorreg.io.files import FilePath, check_memory, existing_file, format_shape, require, suffix_of
from tensorreg.io.labelled import LabelledArray, label_both_sides
from tensorreg.io.space import ImageSpace
from tensorreg.io.tables.columns import Table
from tensorreg.io.tables.read import TEXT_FILES, LongColumns, open_table_file
from tensorreg.io.tables.text import TextFormat
from tensorreg.io.tables.workbooks import WORKBOOKS
from tensorreg.runtime.docstrings import documented

TABLE_FILES = (*TEXT_FILES, *WORKBOOKS)
FRAME_FILES = (".parquet", ".pq", ".sav", ".zsav", ".dta")
RECORDINGS = (".fif", ".set", ".edf", ".bdf", ".vhdr")
_COLUMN_MAJOR = (".mat", ".rds", ".rda", ".rdata")
# Each is imported when its format is met.
_CONTAINERS = {
    ".npy": "python_formats:open_npy",
    ".npz": "python_formats:open_npz",
    ".mat": "matlab:open_matlab",
    **dict.fromkeys([".pt", ".pth"], "python_formats:open_torch"),
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5"], "hdf5:open_hdf5"),
    **dict.fromkeys([".rds", ".rda", ".rdata"], "r_formats:open_r"),
    **dict.fromkeys([".nc", ".nc4", ".cdf", ".zarr"], "netcdf:open_netcdf"),
    **dict.fromkeys(FRAME_FILES, "frames:open_frame"),
}
KNOWN_FILES = (*_CONTAINERS, *RECORDINGS, *NIFTI, *PICTURES, *TABLE_FILES)


@documented()
def read_array(
    path: FilePath,
    key: str | None = None,
    *,
    sample_axis: int = 0,
    shape: Sequence[int] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    missing_values: float | Sequence[float] = (),
    window: Sequence[float] = (),
    events: Sequence[str] = (),
    channels: Sequence[str] = (),
) -> LabelledArray:
    """An array from a file of any format that can hold one.

    Parameters
    ----------
    path : path
        The file. Its suffix gives the format.
    key : str, optional
        The array's name, or the sheet of a workbook. It is not needed where the file has only one.
    sample_axis : int
        The axis of the samples, which is moved to the front. -1 is the last.
    shape : list of int, optional
        Folds flattened samples: column by column for MATLAB and R, and row by row otherwise.
    encoding, header, missing_values, window
    channels : list of str
        For EEG or MEG: the channels to keep, by name or by type, such as "eeg" and "eog". By default those
        that measure the brain.

    Returns
    -------
    LabelledArray
        With the samples on axis 0.

    Examples
    --------
    >>> import numpy as np
    >>> np.savez("study.npz", X=np.ones((4, 3, 10)))
    >>> read_array("study.npz", sample_axis=-1).values.shape
    (10, 4, 3)
    """
    text = TextFormat(
        encoding, delimiter, decimal, header, row_labels, missing_values, window, events, channels
    )
    array = choose_samples(open_contents(path, text, key), key, sample_axis, shape)
    note_codes(array.values, str(path))
    return array


@documented()
def read_table(
    path: FilePath,
    key: str | None = None,
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_values: float | Sequence[float] = (),
    window: Sequence[float] = (),
    events: Sequence[str] = (),
) -> pd.DataFrame:
    """A table from text, a workbook, an R, Parquet, SPSS or Stata file, or the events of an EEG file.

    Parameters
    ----------
    path : path
        The file. Its suffix gives the format.
    key : str, optional
        The table's name, or the sheet of a workbook.
    columns : list of str, optional
        Selects columns in any letter case, and names them as given.
    encoding, missing_values, window

    Returns
    -------
    DataFrame
        Ids such as 007 stay text.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("table.csv").write_text("id;week;IL2\\n007;0;1,5\\n007;6;2,5\\n")
    >>> read_table("table.csv")["IL2"].tolist()
    [1.5, 2.5]
    """
    names = [columns] if isinstance(columns, str) else list(columns or ())
    table = open_table(
        path, TextFormat(encoding, delimiter, decimal, None, None, missing_values, window, events), key, names
    )
    if names:
        table = replace(table, columns=[replace(table.column(name), name=name) for name in names])
    for column in table.columns:
        column.note_codes()
    return table.to_frame()


def list_contents(path: FilePath) -> dict[str, str]:
    """What a file of arrays holds.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    dict
        A description for each key.

    Examples
    --------
    >>> import numpy as np
    >>> np.savez("study.npz", X=np.ones((4, 3, 10)))
    >>> list_contents("study.npz")
    {'X': '4 × 3 × 10, float64'}
    """
    return open_contents(path, TextFormat()).describe()


def open_table(
    path: FilePath,
    text: TextFormat,
    key: str | None = None,
    expected: Sequence[str] = (),
    long: LongColumns | None = None,
) -> Table:
    """The table in a file of any format that can hold one."""
    path = _known_file(path)
    if suffix_of(path) in TABLE_FILES:
        table = open_table_file(path, text, key, expected, long)
    else:
        table = Table.from_frame(open_contents(path, text).choose(key, ["table"]).read(), str(path))
    return table.with_codes(text.missing_values)


def open_contents(path: FilePath, text: TextFormat, sheet: str | None = None) -> Contents:
    path = _known_file(path)
    return Contents(path, _open(path, text, sheet), text.missing_values)


def _open(path: Path, text: TextFormat, sheet: str | None) -> Item | Group:
    suffix = suffix_of(path)
    if suffix in TABLE_FILES or (suffix == ".mat" and _is_text_matrix(path)):
        return held_array(read_matrix(path, text, sheet))
    if suffix in RECORDINGS:
        require("mne", "eeg")
        return resolve_name("tensorreg.io.recordings.read:open_recording")(path, text)
    if suffix == ".mat":
        return _open_matlab(path, text)
    if suffix in _CONTAINERS:
        return resolve_name(f"tensorreg.io.arrays.{_CONTAINERS[suffix]}")(path)
    scan = open_nifti(path) if suffix in NIFTI else open_picture(path)
    check_memory(str(path), scan.shape, scan.dtype, TOO_LARGE)
    space = ImageSpace(
        scan.shape, (1,) * len(scan.shape), None, scan.affine, scan.header, surface=scan.surface
    )
    return held_array(replace(scan.read(), space=space))


def _open_matlab(path: Path, text: TextFormat) -> Item | Group:
    variables = resolve_name(f"tensorreg.io.arrays.{_CONTAINERS['.mat']}")(path)
    if not any(resolve_name("tensorreg.io.arrays.matlab:fieldtrip_structs")(variables)):
        return variables
    if find_spec("mne") is None:
        warnings.warn(
            f"{path} holds FieldTrip's trials, whose channels and times need the extra eeg.", stacklevel=2
        )
        return variables
    return resolve_name("tensorreg.io.recordings.fieldtrip:with_trials")(variables, path, text)


def _is_text_matrix(path: Path) -> bool:
    """FSL gives its text matrices MATLAB's suffix."""
    with path.open("rb") as file:
        return re.fullmatch(rb"/[A-Z][\s -~]*|[-+.\deE\s]+", file.read(128)) is not None


def _known_file(path: FilePath) -> Path:
    store = Path(path).expanduser()
    path = store if suffix_of(store) == ".zarr" and store.is_dir() else existing_file(path)
    suffix = suffix_of(path)
    if suffix in (".xls", ".ods", ".numbers"):
        raise ValueError(f"{path} is in a format that is not read; save it as .xlsx or CSV.")
    if suffix not in KNOWN_FILES:
        raise ValueError(f"The suffix of {path} names no known format. These do: {' '.join(KNOWN_FILES)}.")
    return path


def choose_samples(
    contents: Contents,
    key: str | None,
    sample_axis: int = 0,
    shape: Sequence[int] | None = None,
    sample_order: int = 0,
) -> LabelledArray:
    """`read_array` on a file that is already open. `sample_order` is a fit's number of modes, if known."""
    path = contents.path
    if suffix_of(path) in FRAME_FILES:
        table = Table.from_frame(contents.choose(None, ["table"]).read(), str(path))
        array = resolve_name("tensorreg.io.arrays.frames:as_matrix")(table)
    else:
        array = contents.choose(None if suffix_of(path) in WORKBOOKS else key, ["array"]).read()
    array, order = replace(array, values=without_codes(array.values, contents.codes)), array.values.ndim
    if order == sample_order > 1:  # as MATLAB saves it, which drops a last axis of length 1
        warnings.warn(f"{path} has no axis of samples, so it is taken as one sample.", stacklevel=2)
        array = label_both_sides(array)
        return LabelledArray(array.values[None], [None, *array.names], [None, *array.labels], array.space)
    if (
        type(sample_axis) is bool
        or not isinstance(sample_axis, int | np.integer)
        or not -order <= sample_axis < order
    ):
        raise ValueError(
            f"sample_axis={sample_axis!r} is not an axis of the {format_shape(array.values.shape)} array in "
            f"{path}: axes count from 0, and -1 is the last."
        )
    axis = sample_axis % order
    array = array.transpose([axis, *(other for other in range(order) if other != axis)])
    if array.space is not None and array.space.surface:
        maps = replace(array.space, shape=array.values.shape[1:], downsample=(1,) * (order - 1))
        array = replace(array, space=maps if axis < order - 1 else None)
    elif array.space is not None and not array.space.sensors:
        # Only volumes along the fourth axis of a NIfTI file leave a space that a map can be written in.
        volume = replace(array.space, shape=array.values.shape[1:], downsample=(1, 1, 1))
        array = replace(array, space=volume if (axis, order) == (3, 4) else None)
    return array if shape is None else fold(array, shape, path)


def fold(array: LabelledArray, shape: Sequence[int], path: FilePath) -> LabelledArray:
    """Flattened samples in `shape`, filled in the order of the language that wrote `path`."""
    count, *own = array.values.shape
    valid = np.ndim(shape) == 1 and all(isinstance(size, int | np.integer) and size > 0 for size in shape)
    if not valid or prod(shape) != prod(own):
        raise ValueError(
            f"shape must list sizes that multiply to a sample's {prod(own)} entries; got {shape}."
        )
    values = array.values.reshape((count, *shape), order="F" if suffix_of(path) in _COLUMN_MAJOR else "C")
    return LabelledArray(
        values, [array.names[0], *[None] * len(shape)], [array.labels[0], *[None] * len(shape)]
    )
