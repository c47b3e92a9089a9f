"""`task.along`: the score of a plain ridge in each window of one mode."""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

import tensorreg
from experiments.cluster import is_writer, require_single_process
from experiments.data import Dataset
from experiments.tasks.session import Session
from tensorreg.estimator.arguments import check_flags
from tensorreg.evaluation.along.windows import Windows
from tensorreg.evaluation.along_result import AlongEvaluation
from tensorreg.io import write_csv
from tensorreg.study.arrays import Array
from tensorreg.study.study import Study


def _windows(task: DictConfig) -> dict[str, Any]:
    window = OmegaConf.to_container(task.window) if OmegaConf.is_config(task.window) else task.window
    return {"mode": task.along, "window": window, "step": task.step}


def check_along(task: DictConfig, data: Dataset) -> None:
    """Refuse a wrong mode or window before any work."""
    if task.along is None:
        return
    require_single_process("task.along")
    check_flags(task, "generalize")
    if data.arrays or data.offset is not None or not task.folds or task.design != "new":
        raise ValueError(
            "task.along needs one array, task.folds of at least 2, task.design=new and no offset."
        )
    if not Windows.of(Array(data.labelled()), **_windows(task)).are_even and task.generalize:
        raise ValueError("task.generalize needs windows of one size.")


def run_along(session: Session, study: Study, given: dict[str, Any]) -> AlongEvaluation | None:
    """`study` says what kind of outcome the arguments that are `given` hold."""
    task = session.cfg.task
    if task.along is None:
        return None
    outcome = study.outcome
    if outcome.has_labels:
        ridge = tensorreg.TensorRidgeClassifier(device=session.device, ordinal=outcome.kind == "ordered")
    else:
        ridge = tensorreg.TensorRidge(device=session.device)

    def compute() -> dict[str, Any]:
        found = tensorreg.evaluate_along(
            ridge,
            **{name: value for name, value in given.items() if name != "offset"},
            **_windows(task),
            generalize=task.generalize,
            cv=task.folds,
            repeats=task.repeats,
            n_permutations=task.along_permutations,
            exchange=task.exchange,
            random_state=session.seed,
        )
        stored = {field.name: getattr(found, field.name) for field in fields(found)}
        return stored | {"find_intervals": found.intervals}

    stored = session.step("along", f"scores along {task.along}", compute)
    found = AlongEvaluation(**stored | {"find_intervals": stored["find_intervals"].copy})
    if is_writer():
        write_csv(found.table, session.folder / "along.csv")
        if found.generalization is not None:
            trained, tested = np.meshgrid(found.windows, found.windows, indexing="ij")
            pairs = {
                "trained": trained.ravel(),
                "tested": tested.ravel(),
                "score": found.generalization.ravel(),
            }
            write_csv(pd.DataFrame(pairs), session.folder / "generalization.csv")
    return found
