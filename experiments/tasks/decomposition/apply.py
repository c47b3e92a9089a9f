"""A stored decomposition, applied to new samples."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.data import Dataset
from experiments.tasks.decomposition.values import as_input, offset_for, write_completed
from tensorreg import PARAFAC2
from tensorreg.io import write_csv
from tensorreg.labels.labels import Labels, find_mode, label_text, mode_positions
from tensorreg.models.parafac.constraints import by_mode


def _free_modes(model: Any) -> list[str]:
    """The modes in which new samples may have other labels than the fit's."""
    names = model.mode_names_
    if not isinstance(names, list):
        return []
    if isinstance(model, PARAFAC2):
        return [names[1]]
    smooth = (find_mode(mode, list(names), "smooth") for mode in by_mode(getattr(model, "smooth", None)))
    return [names[mode] for mode in smooth if mode_positions(model.mode_labels_[mode]) is not None]


def _coding_of(names: list[str] | None, labels: Labels | None) -> dict[str, Any]:
    if names is None or labels is None:
        return {}
    texts = [None if known is None else label_text(known).tolist() for known in labels[1:]]
    return {"mode_names": names[1:], "mode_labels": texts}


def coding_for(model: Any, stored: dict[str, Any] | None, is_prepared: bool) -> dict[str, Any]:
    """How to read new data: as the runner `stored` it, or by the labels of a model from Python."""
    first = model._samples_first()[0]
    if isinstance(first.mode_names_, dict):
        arrays = {
            name: _coding_of(names, first.mode_labels_[name]) for name, names in first.mode_names_.items()
        }
        return stored or {"arrays": arrays}
    coding = stored or _coding_of(first.mode_names_, first.mode_labels_)
    if is_prepared or not coding.get("mode_labels"):  # steps of preparation need the fit's own labels
        return coding
    modes = zip(coding["mode_names"], coding["mode_labels"])
    return coding | {
        "mode_labels": [None if name in _free_modes(model) else labels for name, labels in modes]
    }


def write_scores(model: Any, data: Dataset, folder: Path) -> None:
    """Each sample's scores and filled entries. Its `prediction` is its strongest component, or 0."""
    if isinstance(model.factors_, dict) != bool(data.arrays):
        wanted = (
            "one array, and not data=several" if data.arrays else f"data=several, with {list(model.factors_)}"
        )
        raise ValueError(f"This model takes {wanted}.")
    model = model._samples_first()[0]
    given = as_input(data) if data.arrays or _free_modes(model) else data.X
    scores = model.transform(given, **offset_for(model, data))
    strongest = np.column_stack([np.zeros(len(scores)), np.abs(np.nan_to_num(scores))]).argmax(1)
    columns = {f"component_{number}": column for number, column in enumerate(scores.T, 1)}
    write_csv(
        pd.DataFrame({"sample": data.sample_ids, "prediction": strongest, **columns}),
        folder / "predictions.csv",
    )
    write_completed(model, data, given, folder)
