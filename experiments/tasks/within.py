"""task.design=within: a model for each subject, and a test across the subjects."""

from dataclasses import replace
from typing import Any

import numpy as np

from experiments.cluster import require_single_process
from experiments.data import Dataset
from experiments.data.recordings import runs_of
from experiments.tasks.entries import read_question, run_entry_test
from experiments.tasks.evidence import read_underlay
from experiments.tasks.files import write_entry_test
from experiments.tasks.models import read_response, study_arguments
from experiments.tasks.session import Session
from tensorreg.estimator.base import final_step
from tensorreg.evaluation.subjects.within import evaluate_within
from tensorreg.inference.any_estimator import Estimator
from tensorreg.io import write_csv
from tensorreg.report.reading import Reading
from tensorreg.report.subjects.page import within_methods, within_page


def fit_within(session: Session, estimator: Estimator, data: Dataset, X: Any) -> None:
    task = session.cfg.task
    _check(session, data)
    with session.noting_warnings():
        y, _ = read_response(final_step(estimator), data)
    given = study_arguments(data, X, y)
    found = evaluate_within(
        estimator,
        *(given[name] for name in ("X", "y", "covariates", "groups")),
        runs=runs_of(data.sample_ids),
        cv=task.folds,
        repeats=task.repeats,
        random_state=session.seed,
        steps=session,
    )
    found = replace(found, target_name=data.target_name)
    entries = run_entry_test(session, found.study, read_question(task, data)) if task.entry_test else None
    reading = Reading(entries=entries, underlay=read_underlay(task.underlay, data), source=data.name)
    write_csv(found.subjects, session.folder / "subjects.csv")
    write_csv(found.predictions, session.folder / "predictions.csv")
    if entries is not None:
        write_entry_test(entries, data, session.folder)
    record = session.record(
        data,
        estimator,
        answer={"verdict": found.verdict, "text": found.text},
        scores={found.score_name: float(found.subjects["score"].mean())},
        within={"gain": found.gain, "interval": list(found.interval), "pvalue": found.pvalue},
        methods=within_methods(found, reading),
    )
    if task.report:
        with session.noting_warnings("In the report: "):
            page = within_page(found, replace(reading, record=record))
        page.write(session.folder / "report.html", session.folder / "figures", task.figure_format)
    session.finish(record, f"\n{found!r}\n")


def _check(session: Session, data: Dataset) -> None:
    require_single_process("task.design=within")
    task = session.cfg.task
    if data.groups is None:
        raise ValueError("task.design=within needs data.groups, the subject of each sample.")
    if data.order is not None or (data.covariates is not None and np.isnan(data.covariates).any()):
        raise ValueError("task.design=within takes no order of the samples, and no gaps in the covariates.")
    if task.permutations or not task.folds or data.sample_weight is not None or data.offset is not None:
        raise ValueError(
            "task.design=within needs task.folds of at least 2, and takes no task.permutations, data.weights "
            "or data.offset. Its test is across the subjects."
        )
