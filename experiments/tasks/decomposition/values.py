"""How the runner hands its data to each kind of decomposition, and gets values back."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from experiments.data import Dataset
from experiments.tasks.hiding import Index
from tensorreg import PARAFAC2, Tucker
from tensorreg.datasets.dataset import numbered
from tensorreg.diagnostics import sample_influence
from tensorreg.estimator.base import final_step
from tensorreg.io.labelled import LabelledArray
from tensorreg.models.parafac.base import Decomposition
from tensorreg.models.parafac.replication import leverages
from tensorreg.runtime.atomic import atomic_path

Arrays = dict[str, np.ndarray]  # by name; a lone array has the name ""


def arrays_of(data: Dataset) -> dict[str, LabelledArray]:
    return data.arrays or {"": data.labelled()}


def values_of(data: Dataset) -> Arrays:
    return {name: array.values for name, array in arrays_of(data).items()}


def as_input(data: Dataset, values: Arrays | None = None) -> LabelledArray | dict[str, LabelledArray]:
    """The data, or these values under their labels, as `fit` takes them."""
    arrays = {
        name: replace(array, values=(values or values_of(data))[name])
        for name, array in arrays_of(data).items()
    }
    if data.arrays:
        return arrays
    unnamed = np.array_equal(data.sample_ids, numbered(len(data.X)))
    return replace(arrays[""], labels=[None, *data.mode_labels]) if unnamed else arrays[""]


def is_poisson(model: Any) -> bool:
    return getattr(final_step(model), "loss", None) == "poisson"


def is_plain(model: Any) -> bool:
    """Whether a fitted model is the CP form of one tensor under squared error."""
    return isinstance(model, Decomposition) and not is_poisson(model) and not isinstance(model.factors_, dict)


def offset_for(model: Any, data: Dataset) -> dict[str, np.ndarray]:
    """The keyword that gives the model the data's offset, if it takes one."""
    if not is_poisson(model) or data.offset is None:
        return {}
    return {f"{model.steps[-1][0]}__offset" if hasattr(model, "steps") else "offset": data.offset}


def entries_of(weights: np.ndarray, factors: list[np.ndarray], index: Index) -> np.ndarray:
    """The CP tensor at these entries."""
    return np.prod([factor[at] for factor, at in zip(factors, index)], 0) @ weights


def fitted_at(model: Any, data: Dataset, name: str, index: Index) -> np.ndarray:
    """What a model of these data gives at some entries of one array."""
    if isinstance(model, Tucker | PARAFAC2):
        return np.nan_to_num(np.asarray(model.reconstruct())[index])
    if data.arrays:
        return entries_of(model.weights_[name], model.factors_[name], index)
    values = entries_of(model.weights_, model.factors_, index)
    return values * np.exp(data.offset[index[0]]) if data.offset is not None and is_poisson(model) else values


def influence_of(model: Any, data: Dataset) -> pd.DataFrame:
    """Each sample's leverage and root mean square residual. Counts are compared by their square roots."""
    if is_plain(model):
        return sample_influence(model, data.X)
    squares, counts = np.zeros((2, len(data.X)))
    for name, values in values_of(data).items():
        index = np.nonzero(np.isfinite(values))
        pair = values[index], fitted_at(model, data, name, index)
        observed, fitted = (2 * np.sqrt(each + 3 / 8) for each in pair) if is_poisson(model) else pair
        weight = model.array_weights_[name] if data.arrays else 1.0
        squares += weight * np.bincount(index[0], np.square(observed - fitted), len(values))
        counts += np.bincount(index[0], minlength=len(values))
    leverage = leverages(model.scores_, counts > 0) if model.scores_.size else np.zeros(len(counts))
    return pd.DataFrame(
        {"leverage": leverage, "residual": np.sqrt(squares / np.where(counts, counts, np.nan))}
    )


def write_completed(model: Any, data: Dataset, given: Any, folder: Path) -> None:
    """The data with their gaps filled, samples first. Coupled arrays share one file, under their names."""
    filled = model.impute(given, **offset_for(model, data))
    if not isinstance(filled, dict):
        with atomic_path(folder / "completed.npy") as temporary:
            np.save(temporary, filled)
        return
    with atomic_path(folder / "completed.npz") as temporary, ZipFile(temporary, "w") as archive:
        for (
            name,
            values,
        ) in filled.items():  # `np.savez` would take an array named "file" for its own argument
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values)
