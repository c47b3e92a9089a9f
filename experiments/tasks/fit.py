"""`task=fit`: tune and fit a model, score it on held-out data beside a baseline, and report."""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from experiments.cluster import hold_samples, require_single_process
from experiments.data import load_data
from experiments.tasks.along import check_along
from experiments.tasks.decomposition.run import fit_decomposition
from experiments.tasks.entries import read_question
from experiments.tasks.evidence import read_underlay
from experiments.tasks.models import build_model, is_decomposition, suited
from experiments.tasks.preparation import with_preparation
from experiments.tasks.session import open_session
from experiments.tasks.supervised import fit_supervised
from experiments.tasks.within import fit_within
from tensorreg.estimator.arguments import check_flags, check_integer, check_number, check_option
from tensorreg.inference.outer.folds import check_repeats
from tensorreg.inference.permutation import check_permutations
from tensorreg.inference.permuting.exchange import EXCHANGES
from tensorreg.models.counterparts import takes_every_kind
from tensorreg.samples import resolve_device


def run_fit(cfg: DictConfig, folder: Path) -> None:
    with open_session(cfg, folder) as session:
        if cfg.model.get("device", cfg.device) != cfg.device:
            session.device = str(resolve_device(cfg.model.device))
        estimator = build_model(cfg.model, device=session.device)
        if "random_state" not in cfg.model:
            estimator.set_params(random_state=session.seed)
        supervised = not is_decomposition(estimator)
        _check_task(cfg, estimator)
        if not estimator._shards:
            require_single_process(type(estimator).__name__)
        with session.noting_warnings():
            missing = (
                check_option("model.missing", estimator.missing, ("error", "impute"))
                if supervised
                else "error"
            )
            data = load_data(cfg.data, supervised=supervised, missing=missing)
        X: Any = hold_samples(data.X, session.device) if supervised else data.X
        if data.arrays:
            require_single_process("data=several")
        if session.is_finished(data, X):
            return
        estimator, kind = suited(estimator, data, cfg.task.kind)
        size = f"{len(data.X)} samples of {' × '.join(map(str, data.X.shape[1:]))}"
        session.say(f"{type(estimator).__name__} on {data.name}: {size}, on {session.device}")
        if kind:
            session.say(kind)
        estimator = with_preparation(cfg, estimator, data)
        if hasattr(estimator, "steps"):
            require_single_process("prepare")
        if supervised:
            read_underlay(cfg.task.underlay, data)  # so that a wrong file is refused before any work
            read_question(cfg.task, data)
            check_along(cfg.task, data)
            if cfg.task.design == "within":
                fit_within(session, estimator, data, X)
            else:
                fit_supervised(session, estimator, data, X, kind)
        else:
            fit_decomposition(session, estimator, data)


def _check_task(cfg: DictConfig, estimator: Any) -> None:
    task = cfg.task
    if cfg.checkpoint is not None:
        raise ValueError(
            "checkpoint= names a stored model to apply: add task=predict, or leave it out to fit."
        )
    if check_integer("task.folds", task.folds, 0) == 1:
        raise ValueError("task.folds must be at least 2, or 0 to hold nothing out; got 1.")
    check_repeats(task.repeats, "task.repeats")
    check_number("task.holdout", task.holdout, 0, 0.9)
    check_number("task.max_false", task.max_false, 0, strict=True)
    check_option("task.design", task.design, ("new",) if is_decomposition(estimator) else ("new", "within"))
    check_option("task.exchange", task.exchange, EXCHANGES)
    check_permutations(task.entry_test, 0, "task.entry_test")
    for rank in () if task.ranks == "auto" else np.ravel(task.ranks).tolist():
        check_integer("Each of task.ranks", rank)
    check_option("task.figure_format", task.figure_format, ("svg", "pdf"))
    check_flags(task, "baseline", "report")
    if task.bootstrap != "auto" and check_integer("task.bootstrap", task.bootstrap, 0) == 1:
        raise ValueError("task.bootstrap must be auto, at least 2, or 0 for no intervals; got 1.")
    if task.stability != "auto" and not isinstance(task.stability, bool):
        raise ValueError(f"task.stability must be auto, true or false; got {task.stability!r}.")
    kind = check_option("task.kind", task.kind, ("auto", "classes", "numbers", "ordinal"))
    if kind != "auto" and not takes_every_kind(estimator):
        raise ValueError(
            "task.kind is for model=ridge, auto and ensemble; the others take one kind of target."
        )
    count = check_permutations(task.permutations, 0, "task.permutations")
    parts = check_integer("task.parts", task.parts)
    if count and is_decomposition(estimator):
        raise ValueError("task.permutations needs a model that predicts a target.")
    if not count and (task.part is not None or task.merge is not None):
        raise ValueError("task.part and task.merge share out a permutation test; set task.permutations too.")
    if task.part is not None and not check_integer("task.part", task.part, 0) < parts <= count:
        raise ValueError(
            "task.part counts from 0 and must be below task.parts, which is at most task.permutations; "
            f"got {task.part}, {parts} and {count}."
        )
