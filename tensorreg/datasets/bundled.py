"""The public data sets that come with TensorLy."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tensorreg.datasets.dataset import Dataset, numbered

_PATCH = 3  # pixels along a side
_TILE = 8  # patches along a side
_BANDS = 4  # that are averaged into one
# The scene's labels of the fields: each crop under three kinds of tillage.
_CORN = (2, 3, 4)
_SOYBEANS = (10, 11, 12)


def _labels(ticks: Iterable[Any]) -> np.ndarray:
    return np.array([tick if isinstance(tick, str) else f"{tick:.4g}" for tick in ticks])


def _read(loader: str) -> Any:
    import tensorly.datasets

    return getattr(tensorly.datasets, loader)()


def load_serology() -> Dataset:
    """COVID-19 serology: 270 sera × 6 antigens × 11 receptors; `y` is "Deceased" (74) or "Severe" (196).

    The sera come from 111 patients, whom this copy of the data does not name. A patient's sera therefore fall
    on both sides of any fold, and held-out scores are too good.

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
        positive="Deceased",
        caveat=(
            "These 270 sera come from 111 patients, whom TensorLy's copy does not name. A patient's sera "
            "lie on both sides of each fold, so the scores are too good, above all those of nonlinear models."
        ),
    )


def load_pines() -> Dataset:
    """Farmland from the air: patches of 3 × 3 pixels × 50 spectral bands; `y` is "corn" or "soybeans".

    The patches of the Indian Pines scene do not overlap, and each lies within one kind of field. A band is
    the mean of four of the sensor's. Neighbouring patches are alike, so `groups` has each patch's tile of the
    scene, 24 pixels wide. A field can still span tiles, so a score is for this scene and not for another.

    Returns
    -------
    Dataset
        With `X`, `y`, `groups`, the labels of the modes, and the `credit` for the data.

    Examples
    --------
    >>> load_pines().X.shape[1:]
    (3, 3, 50)
    """
    source = _read("load_indian_pines")
    count = len(source.tensor) // _PATCH
    inside = slice(count * _PATCH)
    bands = np.asarray(source.tensor)[inside, inside].reshape(count, _PATCH, count, _PATCH, -1, _BANDS)
    patches = bands.mean(-1).swapaxes(1, 2)
    kinds = np.asarray(source.ticks[0])[inside, inside].reshape(count, _PATCH, count, _PATCH).swapaxes(1, 2)
    is_pure = np.ptp(kinds, axis=(2, 3)) == 0
    row, column = np.nonzero(is_pure & np.isin(kinds[..., 0, 0], _CORN + _SOYBEANS))
    wavelengths = np.asarray(source.ticks[1], dtype=float).reshape(-1, _BANDS).mean(1)
    return Dataset(
        name="Indian Pines",
        X=patches[row, column],
        y=np.where(np.isin(kinds[row, column, 0, 0], _CORN), "corn", "soybeans"),
        target_name="the crop",
        sample_name="patch",
        sample_ids=numbered(len(row)),
        groups=np.array([f"tile {a // _TILE + 1}-{b // _TILE + 1}" for a, b in zip(row, column)]),
        mode_names=["row", "column", "wavelength (nm)"],
        mode_labels=[None, None, _labels(wavelengths.round())],
        credit="Baumgardner, Biehl and Landgrebe 2015 (CC BY 3.0); distributed with TensorLy",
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
