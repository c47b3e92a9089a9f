"""The public data sets that come with TensorLy."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tensorreg.datasets.dataset import Dataset, numbered


def _labels(ticks: Iterable[Any]) -> np.ndarray:
    return np.array([tick if isinstance(tick, str) else f"{tick:.4g}" for tick in ticks])


def _read(loader: str) -> Any:
    import tensorly.datasets

    return getattr(tensorly.datasets, loader)()


def load_serology() -> Dataset:
    """COVID-19 serology: 270 sera × 6 antigens × 11 receptors; `y` is "Deceased" (74) or "Severe" (196).

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_serology().X.shape
    (270, 6, 11)
    """
    source = _read("load_covid19_serology")
    status = np.asarray(source.ticks[0], dtype=str)
    kept = np.isin(status, ["Deceased", "Severe"])
    return Dataset(
        name="COVID-19 serology",
        X=np.asarray(source.tensor)[kept],
        y=status[kept],
        target_name="outcome",
        sample_ids=numbered(len(status))[kept],
        mode_names=["antigen", "receptor"],
        mode_labels=[_labels(ticks) for ticks in source.ticks[1:]],
        credit="Zohar et al. 2020; Tan et al. 2021; distributed with TensorLy",
    )


def load_il2() -> Dataset:
    """Responses to IL-2 muteins: 13 ligands × 4 times × 12 doses × 8 cell types, with gaps; no `y`.

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_il2().X.shape
    (13, 4, 12, 8)
    """
    source = _read("load_IL2data")
    return Dataset(
        name="IL-2 response",
        X=np.asarray(source.tensor),
        sample_name="ligand",
        sample_ids=_labels(source.ticks[0]),
        mode_names=["time", "dose", "cell type"],
        mode_labels=[_labels(ticks) for ticks in source.ticks[1:]],
        credit="Orcutt-Jahns et al. 2021; distributed with TensorLy",
    )


def load_kinetic() -> Dataset:
    """Kinetic fluorescence: 64 measurements × 12 emissions × 10 excitations × 60 times, with gaps; no `y`.

    Returns
    -------
    Dataset
        With `X`, `y`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_kinetic().X.shape
    (64, 12, 10, 60)
    """
    source = _read("load_kinetic")
    return Dataset(
        name="Kinetic fluorescence",
        # TensorLy marks the gaps in a separate array.
        X=np.where(np.asarray(source.missing_values_position), np.nan, np.asarray(source.tensor)),
        sample_name="measurement",
        sample_ids=_labels(source.ticks[0]),
        mode_names=["emission (nm)", "excitation (nm)", "time (min)"],
        mode_labels=[_labels(ticks) for ticks in source.ticks[1:]],
        credit="Nikolajsen, Booksh, Hansen and Bro 2003; distributed with TensorLy",
    )
