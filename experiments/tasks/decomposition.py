"""A decomposition: the model of all the entries, and its error on hidden ones beside TensorLy's."""

from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

import tensorreg
from experiments.baselines import parafac
from experiments.data import Dataset
from experiments.tasks.files import factor_table, write_completed
from experiments.tasks.session import MODEL_FILE, Session
from tensorreg.datasets.dataset import numbered
from tensorreg.diagnostics import core_consistency
from tensorreg.estimator.base import choices
from tensorreg.evaluation.scores import Contender, score_lines
from tensorreg.io import write_csv
from tensorreg.targets.scores import r2

if TYPE_CHECKING:
    from tensorreg.report.decomposition import Decomposed

Index = tuple[np.ndarray, ...]

_MOST_HIDDEN = 100_000


def fit_decomposition(session: Session, estimator: Any, data: Dataset) -> None:
    found, folder = _decompose(session, estimator, data), session.folder
    model, (ours, theirs, *_) = found.model, found.contenders
    with session.noting_warnings():
        write_csv(found.predictions, folder / "predictions.csv")
        write_csv(factor_table(model), folder / "factors.csv")
        write_completed(model, data, folder)
    record = session.record(
        data,
        model,
        answer=found.answer,
        scores=ours.scores,
        standard_errors={},
        baseline=theirs.to_json(),
        protocol=found.protocol,
        chosen=choices(model),
        grid_edges=dict(model.grid_edges_),
        converged=bool(model.converged_),
        **found.facts,
        methods=found.methods,
    )
    if session.cfg.task.report:
        found.page(record).write(folder / "report.html", folder / "figures")
    answer = "\n".join([found.answer["verdict"], *found.answer["text"]])
    session.finish(record, f"\n{found.protocol}\n{score_lines(*found.contenders)}\n{answer}\n")


def entry_scores(observed: Any, predicted: Any) -> dict[str, float]:
    y, errors = np.asarray(observed, np.float64), np.asarray(observed, np.float64) - np.asarray(predicted)
    with np.errstate(all="ignore"):
        scores = {
            "r2": r2(y, np.ones_like(y), y - errors),
            "relative_error": np.linalg.norm(errors) / np.linalg.norm(y),
            "rmse": np.sqrt(np.square(errors).mean()),
            "mae": np.abs(errors).mean(),
        }
    return {name: float(value) for name, value in scores.items() if np.isfinite(value)}


def _decompose(session: Session, estimator: Any, data: Dataset) -> "Decomposed":
    from tensorreg.report.decomposition import Decomposed  # matplotlib is slow to import

    for name in ("covariates", "groups", "sample_weight", "offset"):
        if getattr(data, name) is not None:
            session.warn(f"A decomposition makes no use of the data's {name}.")

    def fit_all() -> dict[str, Any]:
        array = data.labelled(data.X)
        if np.array_equal(data.sample_ids, numbered(len(data.X))):
            array = replace(array, labels=[None, *data.mode_labels])
        model = clone(estimator).fit(array)
        tensorreg.save(model, session.folder / MODEL_FILE, metadata={"coding": data.coding})
        # The core has rank^order entries.
        consistency = core_consistency(model, data.X) if 0 < model.rank_**data.X.ndim < 1e7 else None
        return {"explained_variance": float(model.explained_variance_), "core_consistency": consistency}

    facts = session.step("model", "model of all entries", fit_all)
    model = tensorreg.load(session.folder / MODEL_FILE, device=session.device)
    name, share = type(model).__name__, session.cfg.task.holdout
    observed = np.isfinite(data.X)
    index = draw_entries(observed, share or 1.0, session.seed)
    if share == 0:
        table = _entry_table(data, index, entries_of(model.weights_, model.factors_, index))
        ours, theirs = (Contender(each, skipped="task.holdout=0") for each in (name, parafac.NAME))
        protocol = (
            "Nothing was held out (task.holdout=0), so the predictions are fitted values and are not scored."
        )
        return Decomposed(model, data, table, protocol, [ours, theirs], facts)
    observed[index] = False

    def fit_rest() -> dict[str, Any]:
        model = clone(estimator).fit(data.X, mask=observed)
        return {"prediction": entries_of(model.weights_, model.factors_, index), "chosen": choices(model)}

    result = session.step("holdout", "model without hidden entries", fit_rest, "With entries hidden: ")
    table, rank = _entry_table(data, index, result["prediction"]), result["chosen"]["rank"]
    ours = Contender(name, entry_scores(table["observed"], table["prediction"]))
    theirs = _parafac_contender(session, data, observed, index, rank, table)
    protocol = (
        f"Scores on {len(table):,} of the {model.n_observed_:,} observed entries, hidden at random from "
        f"a second fit, which chose rank {rank}."
    )
    return Decomposed(model, data, table, protocol, [ours, theirs], facts)


def draw_entries(observed: np.ndarray, share: float, seed: int) -> Index:
    """A random share of the observed entries in C order, drawn without listing them all."""
    rng, counts = np.random.default_rng(seed), observed.sum(tuple(range(1, observed.ndim)))
    total = int(counts.sum())
    if total < 2:
        raise ValueError("The tensor has fewer than two observed entries.")
    size = int(np.clip(round(share * total), 1, _MOST_HIDDEN))
    drawn, starts = np.sort(rng.choice(total, size, replace=False)), np.cumsum(counts) - counts
    positions = [
        row * prod(observed.shape[1:]) + np.flatnonzero(observed[row])[part - starts[row]]
        for row, part in enumerate(np.split(drawn, np.searchsorted(drawn, starts[1:])))
        if len(part)
    ]
    return np.unravel_index(np.concatenate(positions), observed.shape)


def entries_of(weights: np.ndarray, factors: list[np.ndarray], index: Index) -> np.ndarray:
    """The CP tensor at these entries."""
    return np.prod([factor[at] for factor, at in zip(factors, index)], 0) @ weights


def _entry_table(data: Dataset, index: Index, predictions: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"sample": data.sample_ids[index[0]], "prediction": predictions})
    table["observed"] = np.asarray(data.X[index], dtype=predictions.dtype)
    for name, labels, at in zip(data.mode_names, data.mode_labels, index[1:]):
        while name in (*table.columns, "baseline", "weight", "fold"):  # these have a meaning of their own
            name = f"mode {name}"
        table[name] = at if labels is None else labels[at]
    return table


def _parafac_contender(
    session: Session, data: Dataset, observed: np.ndarray, index: Index, rank: int, table: pd.DataFrame
) -> Contender:
    """Score TensorLy on the same entries, and add its predictions to `table`."""
    reason = parafac.obstacle(observed.size, rank) if session.cfg.task.baseline else "task.baseline=false"
    if reason:
        return Contender(parafac.NAME, skipped=reason)

    def fit() -> dict[str, Any]:
        try:
            factors = parafac.fit_factors(data.X, observed, rank, session.seed)
        except np.linalg.LinAlgError as error:
            return {"failure": f"it failed at rank {rank} ({error})"}
        return {"prediction": entries_of(np.ones(rank), factors, index)}

    result = session.step("baseline", f"{parafac.NAME} at rank {rank}", fit, "In TensorLy's parafac: ")
    if "failure" in result:
        return Contender(parafac.NAME, skipped=result["failure"])
    table["baseline"] = result["prediction"]
    return Contender(parafac.NAME, entry_scores(table["observed"], result["prediction"]))
