"""Finding the files of a study's samples, and reading them into one array."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tensorreg.io.arrays.read import KNOWN_FILES, choose_samples, open_contents
from tensorreg.io.arrays.scans import NIFTI, PICTURES, open_volumes
from tensorreg.io.files import FilePath, existing_file, suffix_of
from tensorreg.io.images.held import held_scans
from tensorreg.io.images.samples import split_samples
from tensorreg.io.images.stack import Stack
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import clean, listing, natural_key
from tensorreg.labels.surfaces import holds_images
from tensorreg.runtime.docstrings import documented

if TYPE_CHECKING:
    from nibabel.filebasedimages import FileBasedImage


@documented()
def read_images(
    files: "FilePath | FileBasedImage | Sequence[FilePath | FileBasedImage]",
    *,
    mask: "FilePath | FileBasedImage | np.ndarray | None" = None,
    downsample: int | Sequence[int] = 1,
    cache: FilePath | None = None,
    key: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    resample: bool = False,
    sample_axis: int | None = None,
    id_pattern: str | None = None,
    missing_values: float | Sequence[float] = (),
) -> LabelledArray:
    """Stack scans, pictures or matrices that have a file each.

    Scans that differ by flips or the order of axes are turned to the most common orientation.

    Parameters
    ----------
    files : list, folder or pattern
        Such as "scans/*.nii.gz". Or nibabel's images: a list of them, or one with a volume for each sample.
    mask : path, image or array, optional
        Entries where it is 0 become 0.
    downsample : int, or one for each axis
        Blocks of this size are averaged, after masking.
    cache : path, optional
        A folder in which the stack is written once, and memory-mapped from then on.
    key : str, optional
        The array's name, in files that hold several.
    encoding, header
    resample : bool
        Interpolate scans that lie on another grid, instead of refusing them.
    sample_axis : int, optional
        With it, `files` is one file that holds every sample along this axis.
    id_pattern : str, optional
        A regular expression whose first group is a sample's id in its path. By default the ids are the files'
        names.
    missing_values

    Returns
    -------
    LabelledArray
        With the ids as the labels of axis 0, and the `space` of the scans.

    Examples
    --------
    >>> import numpy as np
    >>> for name in ("s1", "s2"):
    ...     np.save(name, np.ones((4, 4)))
    >>> read_images("s*.npy", downsample=2).values.shape
    (2, 2, 2)
    """
    text = TextFormat(encoding, delimiter, decimal, header, row_labels, missing_values)
    if holds_images(files):
        if any(option is not None for option in (cache, sample_axis, id_pattern)):
            raise ValueError("cache, sample_axis and id_pattern are for files, not for images in memory.")
        return Stack([], text, None, mask, downsample, resample=resample, scans=held_scans(files)).read(None)
    paths = find_files(cast(FilePath | Sequence[FilePath], files), skip=[mask])
    if sample_axis is None:
        array = Stack(paths, text, key, mask, downsample, resample=resample).read(cache)
        named = array.labels[0] if id_pattern is None else ids_by_pattern(paths, id_pattern)
        return replace(array, labels=[named, *array.labels[1:]])
    if len(paths) > 1:
        raise ValueError(f"sample_axis is for one file that holds every sample; got {len(paths)} files.")
    by_volume = suffix_of(paths[0]) in NIFTI and sample_axis in (-1, 3)
    scans, ids = open_volumes(paths[0]) if by_volume else None, None
    if scans is None:
        whole = choose_samples(open_contents(paths[0], text, key), key, sample_axis)
        scans, ids = split_samples(whole, f"axis {sample_axis} of {paths[0]}"), whole.labels[0]
    array = Stack(paths, text, key, mask, downsample, scans=scans).read(cache)
    return replace(array, labels=[ids, *array.labels[1:]])


def find_files(files: FilePath | Sequence[FilePath], skip: Iterable[Any] = ()) -> list[Path]:
    """A list as it is, or the matches of a pattern or folder in natural order, without those in `skip`."""
    if not isinstance(files, str | os.PathLike):
        found = [existing_file(file) for file in files]
    else:
        pattern = Path(files).expanduser()
        if pattern.is_dir():
            found = [path for path in pattern.glob("[!.]*") if suffix_of(path) in KNOWN_FILES]
            # Beside images, other files are their tables and notes.
            found = [path for path in found if suffix_of(path) in NIFTI + PICTURES] or found
        else:
            found = (
                [pattern] if pattern.exists() else list(map(Path, glob.glob(str(pattern), recursive=True)))
            )
        skipped = {Path(path).expanduser().resolve() for path in skip if isinstance(path, str | os.PathLike)}
        pairs = {path.with_suffix(".hdr") for path in found if path.suffix == ".img"}
        found = [
            path for path in found if path.is_file() and path.resolve() not in skipped and path not in pairs
        ]
        found.sort(key=lambda path: natural_key(str(path)))
    if not found:
        raise FileNotFoundError(f"No files of samples match {files}.")
    return found


def ids_by_pattern(paths: Sequence[Path], pattern: str) -> np.ndarray:
    """What the regular expression's first group, or else all of it, matches last in each path."""
    try:
        expression = re.compile(pattern)
    except re.error as error:
        raise ValueError(f"id_pattern={pattern!r} is not a regular expression: {error}.") from error
    found = [list(expression.finditer(clean(path.as_posix()))) for path in paths]
    if unmatched := [path for path, own in zip(paths, found) if not own]:
        raise ValueError(f"id_pattern={pattern!r} does not match {listing(unmatched)}.")
    return np.array([own[-1][min(1, expression.groups)] or "" for own in found])
