"""Public data sets that are read from their published files.

Each loader takes the file, or the folder that holds it; by default the folder that `TENSORREG_DATA` names.
"""

import os
from pathlib import Path

import numpy as np

from tensorreg.datasets.dataset import Dataset, numbered
from tensorreg.io.arrays.read import choose_samples, open_contents
from tensorreg.io.contents import Contents
from tensorreg.io.files import FilePath
from tensorreg.io.tables.columns import Table
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import as_labels


def _open(path: FilePath | None, name: str, repository: str) -> Contents:
    place = path or os.environ.get("TENSORREG_DATA")
    file = Path(place or ".").expanduser()
    file = file / name if file.is_dir() else file
    if not place or not file.is_file():
        problem = f"There is no file {file}" if place else f"{name} does not come with tensorreg"
        raise FileNotFoundError(
            f"{problem}. Get {name} from github.com/{repository}, and give its path or put it in the folder "
            "that TENSORREG_DATA names."
        )
    return open_contents(file, TextFormat())


def _classes(contents: Contents, key: str) -> np.ndarray:
    return choose_samples(contents, key).values.ravel().astype(np.int64)


def load_ifnb(path: FilePath | None = None) -> Dataset:
    """Gene expression under interferon β: 53 patients × 7 months × 76 genes; `y` is 1 (20) or 2 (33).

    Parameters
    ----------
    path : path, optional
        The data set's file, or its folder. By default that is `TENSORREG_DATA`.

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_ifnb().X.shape
    (53, 7, 76)
    """
    contents = _open(path, "IFNB_Data.rda", "lockEF/MultiwayClassification")
    X = np.ascontiguousarray(choose_samples(contents, "DataArray").values)
    return Dataset(
        name="IFN-β gene expression",
        X=X,
        y=_classes(contents, "Class"),
        target_name="response",
        sample_name="patient",
        sample_ids=numbered(len(X)),
        mode_names=["month", "gene"],
        mode_labels=[as_labels([0, 3, 6, 9, 12, 18, 24]), None],
        credit="Baranzini et al. 2005; from the R package MultiwayClassification",
    )


def load_amino(path: FilePath | None = None) -> Dataset:
    """Fluorescence of three amino acids: 5 mixtures × 201 emission × 61 excitation wavelengths; no `y`.

    Parameters
    ----------
    path : path, optional
        The data set's file, or its folder. By default that is `TENSORREG_DATA`.

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_amino().X.shape
    (5, 201, 61)
    """
    array = choose_samples(_open(path, "amino.rda", "cran/rrcov3way"), "amino")
    return Dataset(
        name="Amino acid fluorescence",
        X=np.ascontiguousarray(array.values),
        sample_ids=np.asarray(array.labels[0]),
        mode_names=["emission (nm)", "excitation (nm)"],
        mode_labels=array.labels[1:],
        credit="Bro 1997; from the R package rrcov3way",
    )


def load_coil20(path: FilePath | None = None) -> Dataset:
    """Pictures of 20 objects in 72 poses: 1440 × 32 × 32, upright; `y` is the object, from 1.

    Parameters
    ----------
    path : path, optional
        The data set's file, or its folder. By default that is `TENSORREG_DATA`.

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_coil20().X.shape
    (1440, 32, 32)
    """
    contents = _open(path, "COIL20.mat", "jundongl/scikit-feature")
    X = np.ascontiguousarray(choose_samples(contents, "X", shape=(32, 32)).values)
    return Dataset(
        name="COIL-20",
        X=X,
        y=_classes(contents, "Y"),
        target_name="object",
        sample_name="picture",
        sample_ids=numbered(len(X)),
        mode_names=["row", "column"],
        mode_labels=[None, None],
        credit="Nene, Nayar and Murase 1996; from scikit-feature",
    )


def load_csa(path: FilePath | None = None, *, level: str = "PEL") -> Dataset:
    """A colorimetric sensor array: 147 exposures × 36 dyes × 3 colours; `y` is one of 21 classes.

    Parameters
    ----------
    path : path, optional
        The data set's file, or its folder. By default that is `TENSORREG_DATA`.
    level : str
        The concentration: "PEL" (the permissible exposure level) or "IDLH" (immediately dangerous).

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_csa().X.shape
    (147, 36, 3)
    """
    if level not in ("PEL", "IDLH"):
        raise ValueError(f"level must be 'PEL' or 'IDLH'; got {level!r}.")
    contents = _open(path, "csa.RData", "cran/catch")
    X = np.ascontiguousarray(choose_samples(contents, f"csa/{level}").values)
    return Dataset(
        name=f"Colorimetric sensor array ({level})",
        X=X,
        y=_classes(contents, "csa/y"),
        target_name="chemical",
        sample_ids=numbered(len(X)),
        mode_names=["dye", "colour"],
        mode_labels=[None, np.array(["red", "green", "blue"])],
        credit="Zhong and Suslick 2015; from the R package catch",
    )


def load_hcp(path: FilePath | None = None, *, target: str = "Gender") -> Dataset:
    """Binary connectomes: 136 subjects × 68 × 68 regions; `y` is the column `target` of their table.

    Parameters
    ----------
    path : path, optional
        The data set's file, or its folder. By default that is `TENSORREG_DATA`.
    target : str
        A column of the subjects' table. Subjects for whom it is empty are left out.

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_hcp().X.shape
    (136, 68, 68)
    """
    contents = _open(path, "HCP.rda", "cran/tensorregress")
    array = choose_samples(contents, None, sample_axis=-1)
    column = Table.from_frame(contents.choose(None, ["table"]).read(), str(contents.path)).column(target)
    known = np.flatnonzero(~column.missing())
    return Dataset(
        name="HCP connectomes",
        X=np.ascontiguousarray(array.values[known]),
        y=column.take(known).values(),
        target_name=column.name,
        sample_name="subject",
        sample_ids=np.asarray(array.labels[0])[known],
        mode_names=["from region", "to region"],
        mode_labels=array.labels[1:],
        credit="The Human Connectome Project; Hu, Zhang, Lee and Wang, from the R package tensorregress",
    )
