"""A decomposition: the model of all the entries, and its error on hidden ones beside TensorLy's."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

import tensorreg
from experiments.data import Dataset
from experiments.tasks.decomposition.hidden import fitted_values, score_hidden
from experiments.tasks.decomposition.values import (
    arrays_of,
    as_input,
    influence_of,
    is_plain,
    is_poisson,
    offset_for,
    values_of,
    write_completed,
)
from experiments.tasks.preparation import prepared
from experiments.tasks.session import MODEL_FILE, Session
from tensorreg.diagnostics import compare_ranks, core_consistency
from tensorreg.estimator.base import choices, final_step
from tensorreg.evaluation.scores import score_lines
from tensorreg.io import write_csv
from tensorreg.labels.labels import bare
from tensorreg.labels.sample_mode import find_sample_mode
from tensorreg.models.parafac.base import Decomposition
from tensorreg.runtime.atomic import atomic_path

if TYPE_CHECKING:
    from tensorreg.report.decomposition import Decomposed

_AUTO_MOST_ENTRIES = 10**7


def fit_decomposition(session: Session, estimator: Any, data: Dataset) -> None:
    found, folder = _decompose(session, estimator, data), session.folder
    model, data, (ours, theirs, *others) = found.model, found.data, found.contenders
    with session.noting_warnings():
        write_csv(found.predictions, folder / "predictions.csv")
        write_csv(found.kind.factor_table(), folder / "factors.csv")
        write_csv(found.samples, folder / "samples.csv")
        if found.ranks is not None:
            write_csv(found.ranks, folder / "ranks.csv")
        write_completed(model, data, as_input(data) if data.arrays else data.X, folder)
        if isinstance(model, tensorreg.Tucker):
            with atomic_path(folder / "core.npy") as temporary:
                np.save(temporary, model.core_)
    record = session.record(
        data,
        model,
        answer=found.answer,
        scores=ours.scores,
        standard_errors={},
        baseline=theirs.to_json(),
        mean=others[0].to_json() if others else None,
        protocol=found.protocol,
        chosen=choices(model),
        grid_edges=dict(model.grid_edges_),
        converged=bool(model.converged_),
        **found.facts,
        methods=found.methods,
    )
    if session.cfg.task.report:
        found.page(record).write(folder / "report.html", folder / "figures", session.cfg.task.figure_format)
    answer = "\n".join([found.answer["verdict"], *found.answer["text"]])
    session.finish(record, f"\n{found.protocol}\n{score_lines(*found.contenders)}\n{answer}\n")


def _decompose(session: Session, estimator: Any, raw: Dataset) -> "Decomposed":
    from tensorreg.report.decomposition import Decomposed  # matplotlib is slow to import

    for name in ("sample_weight", *["offset"] * (not is_poisson(estimator))):
        if getattr(raw, name) is not None:
            session.warn(f"This decomposition makes no use of the data's {name}.")
    if final_step(estimator).sample_mode not in (None, 0):
        raise ValueError(
            "In the runner, data.sample_axis says where the samples are; leave model.sample_mode out."
        )
    if any(find_sample_mode(array) for array in arrays_of(raw).values()):
        final_step(estimator).set_params(sample_mode=0)  # the readers have put the samples there

    def fit_all() -> dict[str, Any]:
        fitted = clone(estimator).fit(as_input(raw), **offset_for(estimator, raw))
        tensorreg.save(fitted, session.folder / MODEL_FILE, metadata={"coding": raw.coding})
        return _facts(final_step(fitted), prepared(fitted, raw))

    facts = session.step("model", "model of all entries", fit_all)
    stored = tensorreg.load(session.folder / MODEL_FILE, device=session.device)
    model = final_step(stored)
    with warnings.catch_warnings(action="ignore"):  # the fit has said it
        data = prepared(stored, raw)
    checks = _compare_ranks(session, model, data), influence_of(model, data)
    if session.cfg.task.holdout == 0:
        return Decomposed(stored, data, *fitted_values(session, model, data), facts, *checks)
    return Decomposed(stored, data, *score_hidden(session, estimator, model, raw, data), facts, *checks)


def _facts(model: Any, data: Dataset) -> dict[str, Any]:
    is_testable = is_plain(model) and 0 < model.rank_**data.X.ndim < 1e7  # the core has rank^order entries
    facts = {
        "explained_variance": float(model.explained_variance_),
        "core_consistency": core_consistency(model, data.X) if is_testable else None,
    }
    return facts | (
        {"explained_variance_by_array": model.explained_variance_by_array_} if data.arrays else {}
    )


def _compare_ranks(session: Session, model: Any, data: Dataset) -> pd.DataFrame | None:
    ranks = session.cfg.task.ranks
    if not isinstance(model, Decomposition):
        if ranks != "auto" and np.size(ranks):
            session.warn(
                f"task.ranks compares the ranks of PARAFAC, so {type(model).__name__} makes no use of it."
            )
        return None
    if ranks == "auto":
        arrays = values_of(data).values()
        least = max((np.shape(np.c_[bare(own)])[1] for own in (model.fixed or {}).values()), default=1)
        most = min(model.rank_ + 2, max(model.rank_, getattr(model, "max_rank", 0)))
        is_quick = sum(values.size for values in arrays) <= _AUTO_MOST_ENTRIES
        ranks = range(least, most + 1) if is_quick and any(values.ndim > 2 for values in arrays) else ()
    if not np.size(ranks):
        return None

    def compare() -> dict[str, Any]:
        table = compare_ranks(model, as_input(data), np.ravel(ranks).tolist(), **offset_for(model, data))
        return {name: column.to_numpy() for name, column in table.items()}

    table = pd.DataFrame(session.step("ranks", "checks of each rank", compare, "In the checks: "))
    return table if "stable" in table else pd.DataFrame(compare())  # an earlier release began this run
