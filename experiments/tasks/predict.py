"""`task=predict`: apply a stored model to new data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig
from sklearn.base import is_classifier

import tensorreg
from experiments.cluster import hold_samples, is_writer, require_single_process
from experiments.data import Dataset, load_data
from experiments.data.variables import fitted_levels
from experiments.tasks.decomposition.apply import coding_for, write_scores
from experiments.tasks.evidence import read_underlay
from experiments.tasks.files import write_evaluation
from experiments.tasks.models import is_decomposition, special_target, study_arguments
from experiments.tasks.preparation import prepared
from experiments.tasks.session import MODEL_FILE, Session, open_session
from experiments.tasks.supervised import StoredSteps, evaluate, finish
from tensorreg.estimator.base import final_step
from tensorreg.inference.any_estimator import HeldOutModel, recenters
from tensorreg.io import read_metadata, write_csv
from tensorreg.labels.labels import label_text
from tensorreg.outcomes.base import read_vector
from tensorreg.outcomes.choose import readout_of, without_samples
from tensorreg.report.reading import Reading


def run_predict(cfg: DictConfig, folder: Path) -> None:
    with open_session(cfg, folder, ignoring=("model",)) as session:
        path = _model_path(cfg.checkpoint)
        stored, metadata = tensorreg.load(path, device=session.device), read_metadata(path)
        model = final_step(stored)
        supervised = not is_decomposition(model)
        if not supervised:
            require_single_process(type(model).__name__)
        with session.noting_warnings():
            data = prepared(stored, _read_new(cfg, stored, metadata.get("coding")))
            X: Any = hold_samples(data.X, session.device) if supervised else data.X
            if session.is_finished(data, X, checkpoint=np.fromfile(path, np.uint8)):
                return
        facts: dict[str, Any] = {"checkpoint": str(path)}
        if supervised:
            _apply(session, model, data, X, metadata.get("target_coding"), facts)
            return
        with session.noting_warnings():
            write_scores(model, data, session.folder)
        session.finish(session.record(data, model, scores={}, **facts), f"Predicted {len(X)} samples.\n")


def _apply(
    session: Session, model: Any, data: Dataset, X: Any, coding: list[Any] | None, facts: dict[str, Any]
) -> None:
    """With a target, this is an external validation."""
    if data.categories is not None and model.covariate_levels_ is None:  # as in an earlier release
        model.covariate_levels_ = fitted_levels(data.coding)
    y, obstacle = _comparable_target(model, data, coding)
    given, filled = study_arguments(data, X, y), _filled_share(model, data)
    facts["missing"] = {"filled_share": filled}
    if filled:
        session.say(f"{100 * filled:.3g}% of the entries were filled with {model.imputer_.method}.")
    needed = ("covariates", "offset", "groups") if recenters(model) else ("covariates", "offset")
    known = {name: given[name] for name in needed if given[name] is not None}
    bounds = _interval_columns(session, model, given["X"], known)
    if y is not None and not obstacle:
        found = evaluate(session, model, data, StoredSteps(session), given, cv="prefit")
        reading = Reading(underlay=read_underlay(session.cfg.task.underlay, data))
        if is_writer():
            session.say(f"Predicted {len(X)} samples.")
            write_evaluation(replace(found, predictions=found.predictions.assign(**bounds)), session.folder)
        finish(session, found, reading, data, **facts)
        return
    if obstacle:
        session.warn(f"The predictions are not scored: {obstacle}.")
    with session.noting_warnings():
        columns = without_samples(readout_of(model)).columns(HeldOutModel(model, known), given["X"]) | bounds
    others = {"observed": y, "weight": data.sample_weight, "group": data.groups}
    table = {"sample": data.sample_ids, **{k: v for k, v in columns.items() if k.startswith("prediction")}}
    table |= {name: values for name, values in others.items() if values is not None}
    if is_writer():
        write_csv(pd.DataFrame(table | columns), session.folder / "predictions.csv")
        session.finish(session.record(data, model, scores={}, **facts), f"Predicted {len(X)} samples.\n")


def _interval_columns(session: Session, model: Any, X: Any, known: dict[str, Any]) -> dict[str, np.ndarray]:
    if getattr(model, "interval_widths_", None) is None:
        return {}
    with session.noting_warnings():
        bounds = model.predict_interval(X, confidence=session.cfg.task.confidence, **known)
    names = getattr(model, "outcome_names_", None)
    ends = (
        [""]
        if bounds[0].ndim == 1
        else [f"_{own}" for own in (range(bounds[0][0].size) if names is None else names)]
    )
    return {
        side + end: column
        for side, table in zip(("lower", "upper"), bounds)
        for end, column in zip(ends, table.reshape(len(table), -1).T)
    }


def _model_path(checkpoint: Any) -> Path:
    if checkpoint is None:
        raise ValueError(f"task=predict needs a stored model: add checkpoint=FOLDER/{MODEL_FILE}.")
    path = Path(str(checkpoint)).expanduser()
    return path / MODEL_FILE if path.is_dir() else path


def _read_new(cfg: DictConfig, stored: Any, coding: dict[str, Any] | None) -> Dataset:
    model = final_step(stored)
    if is_decomposition(model):
        return load_data(cfg.data, supervised=False, coding=coding_for(model, coding, stored is not model))
    coding = coding or _coding(model)
    try:
        return load_data(cfg.data, coding=coding, missing=model.missing, excluded=model.excluded_)
    except ValueError as error:
        if "model.missing" not in str(error):
            raise
        raise ValueError(
            f"{error} The filling is learnt in the fit, so model.missing belongs there."
        ) from error


def _filled_share(model: Any, data: Dataset) -> float:
    if model.imputer_ is None or data.arrays:
        return 0.0
    used = slice(None) if model.excluded_ is None else ~model.excluded_
    return float(np.mean([1 - np.isfinite(sample[used]).mean() for sample in data.X]))


def _coding(model: Any) -> dict[str, Any]:
    """How to read data for a model that was saved from Python, by the labels that it may carry."""
    coding = {"space": model.space_}
    if model.mode_names_ is not None:
        labels = [None if known is None else label_text(known).tolist() for known in model.mode_labels_]
        coding |= {"mode_names": model.mode_names_, "mode_labels": labels}
    if model.covariate_names_ is not None:
        coding["covariate_names"] = list(map(str, model.covariate_names_))
        coding["covariate_levels"] = model.covariate_levels_
    return coding


def _comparable_target(model: Any, data: Dataset, coding: list[Any] | None) -> tuple[Any, str | None]:
    """The new data's target in the model's terms, and why it cannot be scored if it cannot."""
    if data.y is None:
        return None, None
    if model._kind == "survival" and data.event is None:
        return data.y, "a survival model needs data.event beside the time"
    if data.event is not None and model._kind != "survival":
        return data.y, "data.event is set, and the model was not fitted to a time to an event"
    if (special := special_target(model, data)) is not None:
        return special, None
    y = read_vector(data.y)
    known = coding or (model.classes_.tolist() if is_classifier(model) else None)
    if known is None:
        return y, None if y.dtype.kind in "biuf" else "the target is text, and the model predicts numbers"
    if not set(y.tolist()) & set(known):
        return y, f"the target has none of the model's classes {known[:5]}"
    if coding is None:
        return y, None
    if strangers := sorted(set(y.tolist()) - set(coding)):
        return y, f"the model was fitted to {coding} as 0 and 1, and the target also has {strangers[0]!r}"
    return (y == coding[1]).astype(np.float64), None
