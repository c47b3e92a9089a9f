"""A decomposition: the model of all the entries, and its error on hidden ones beside TensorLy's."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

import tensorreg
from experiments.baselines import parafac
from experiments.data import Dataset
from experiments.tasks.files import factor_table, write_completed
from experiments.tasks.hiding import Index, draw_blocks, draw_entries, gap_axes
from experiments.tasks.preparation import prepared
from experiments.tasks.session import MODEL_FILE, Session
from tensorreg.datasets.dataset import numbered
from tensorreg.diagnostics import compare_ranks, core_consistency, sample_influence
from tensorreg.estimator.base import choices, final_step
from tensorreg.evaluation.scores import Contender, score_lines
from tensorreg.io import write_csv
from tensorreg.labels.labels import bare
from tensorreg.outcomes.scores import r2

if TYPE_CHECKING:
    from tensorreg.report.decomposition import Decomposed

_AUTO_MOST_ENTRIES = 10**7
_MEAN = "mean of the other samples"


def fit_decomposition(session: Session, estimator: Any, data: Dataset) -> None:
    found, folder = _decompose(session, estimator, data), session.folder
    model, data, (ours, theirs, *others) = found.model, found.data, found.contenders
    with session.noting_warnings():
        write_csv(found.predictions, folder / "predictions.csv")
        write_csv(factor_table(model), folder / "factors.csv")
        write_csv(found.samples, folder / "samples.csv")
        if found.ranks is not None:
            write_csv(found.ranks, folder / "ranks.csv")
        write_completed(model, data, folder)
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


def _decompose(session: Session, estimator: Any, raw: Dataset) -> "Decomposed":
    from tensorreg.report.decomposition import Decomposed  # matplotlib is slow to import

    for name in ("sample_weight", "offset"):
        if getattr(raw, name) is not None:
            session.warn(f"A decomposition makes no use of the data's {name}.")

    final_step(estimator).set_params(sample_mode=0)  # the readers have put the samples there

    def fit_all() -> dict[str, Any]:
        model = clone(estimator).fit(_labelled(raw, raw.X))
        tensorreg.save(model, session.folder / MODEL_FILE, metadata={"coding": raw.coding})
        last, X = final_step(model), prepared(model, raw).X
        # The core has rank^order entries.
        consistency = core_consistency(last, X) if 0 < last.rank_**X.ndim < 1e7 else None
        return {"explained_variance": float(last.explained_variance_), "core_consistency": consistency}

    facts = session.step("model", "model of all entries", fit_all)
    stored = tensorreg.load(session.folder / MODEL_FILE, device=session.device)
    with warnings.catch_warnings(action="ignore"):  # the fit has said it
        model, data = final_step(stored), prepared(stored, raw)
    checks = _compare_ranks(session, model, data), sample_influence(model, data.X)
    if session.cfg.task.holdout == 0:
        index = draw_entries(np.isfinite(data.X), 1.0, session.seed)
        table = _entry_table(data, index, entries_of(model.weights_, model.factors_, index), data.X[index])
        skipped = [Contender(each, skipped="task.holdout=0") for each in (type(model).__name__, parafac.NAME)]
        protocol = (
            "Nothing was held out (task.holdout=0), so the predictions are fitted values and are not scored."
        )
        return Decomposed(stored, data, table, protocol, skipped, facts, *checks)
    return Decomposed(
        stored, data, *_score_hidden(session, estimator, raw, data, model.rank_), facts, *checks
    )


def _labelled(data: Dataset, values: np.ndarray) -> Any:
    array = data.labelled(values)
    unnamed = np.array_equal(data.sample_ids, numbered(len(data.X)))
    return replace(array, labels=[None, *data.mode_labels]) if unnamed else array


def _compare_ranks(session: Session, model: Any, data: Dataset) -> pd.DataFrame | None:
    ranks = session.cfg.task.ranks
    if ranks == "auto":
        least = max((np.shape(np.c_[bare(own)])[1] for own in (model.fixed or {}).values()), default=1)
        most = min(model.rank_ + 2, max(model.rank_, getattr(model, "max_rank", 0)))
        ranks = range(least, most + 1) if data.X.size <= _AUTO_MOST_ENTRIES and data.X.ndim > 2 else ()
    if not np.size(ranks):
        return None

    def compare() -> dict[str, Any]:
        table = compare_ranks(model, _labelled(data, data.X), np.ravel(ranks).tolist())
        return {name: column.to_numpy() for name, column in table.items()}

    table = pd.DataFrame(session.step("ranks", "checks of each rank", compare, "In the checks: "))
    if "stable" not in table:  # a run that an earlier release began
        table = pd.DataFrame(compare())
    return table


def _score_hidden(
    session: Session, estimator: Any, raw: Dataset, data: Dataset, rank: int
) -> tuple[pd.DataFrame, str, list[Contender]]:
    observed = np.isfinite(data.X)
    total, axes = int(observed.sum()), gap_axes(observed)
    index = draw_blocks(observed, axes, session.cfg.task.holdout, session.seed)
    observed[index] = False
    seen, truth = data.X, data.X[index]
    if isinstance(estimator, Pipeline):  # its steps must not learn from the hidden entries either
        gapped = raw.X.astype(data.X.dtype)
        gapped[index] = np.nan
        with warnings.catch_warnings(action="ignore"):
            steps = clone(estimator[:-1])
            seen = steps.fit_transform(raw.labelled(gapped)).values
            truth = steps.transform(raw.labelled()).values[index]

    def fit_rest() -> dict[str, Any]:
        if not rank:
            return {"prediction": np.zeros(len(truth)), "chosen": {"rank": 0}}
        second = clone(final_step(estimator)).set_params(rank=rank)
        if not isinstance(second.init, str) and rank != getattr(final_step(estimator), "rank", None):
            second.set_params(init="auto")
        model = second.fit(_labelled(data, seen), mask=observed)
        return {"prediction": entries_of(model.weights_, model.factors_, index), "chosen": choices(model)}

    result = session.step("holdout", "model without hidden entries", fit_rest, "With entries hidden: ")
    table = _entry_table(data, index, result["prediction"], truth)
    rank = result["chosen"]["rank"]
    counts = observed.sum(0)
    sums = np.sum(seen, 0, np.float64, where=observed)
    table["mean"] = np.where(counts, sums / np.maximum(counts, 1), sums.sum() / counts.sum())[index[1:]]
    contenders = [
        Contender(type(final_step(estimator)).__name__, entry_scores(truth, table["prediction"])),
        _parafac_contender(session, seen, observed, index, rank, table),
        Contender(_MEAN, entry_scores(truth, table["mean"])),
    ]
    spanned = " and ".join(data.mode_names[axis - 1] for axis in axes)
    how = f"in whole runs along {spanned}, like the real gaps," if axes else "at random"
    protocol = (
        f"Scores on {len(table):,} of the {total:,} observed entries, hidden {how} from a second fit of "
        f"the model's rank, {rank}. Nothing else was taken from the first fit."
    )
    return table, protocol, contenders


def entries_of(weights: np.ndarray, factors: list[np.ndarray], index: Index) -> np.ndarray:
    """The CP tensor at these entries."""
    return np.prod([factor[at] for factor, at in zip(factors, index)], 0) @ weights


def _entry_table(data: Dataset, index: Index, predictions: np.ndarray, truth: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"sample": data.sample_ids[index[0]], "prediction": predictions})
    table["observed"] = np.asarray(truth, dtype=predictions.dtype)
    for name, labels, at in zip(data.mode_names, data.mode_labels, index[1:]):
        while name in (
            *table.columns,
            "baseline",
            "mean",
            "weight",
            "fold",
        ):  # these have a meaning of their own
            name = f"mode {name}"
        table[name] = at if labels is None else labels[at]
    return table


def _parafac_contender(
    session: Session, X: np.ndarray, observed: np.ndarray, index: Index, rank: int, table: pd.DataFrame
) -> Contender:
    """Score TensorLy on the same entries, and add its predictions to `table`."""
    reason = parafac.obstacle(observed.size, rank) if session.cfg.task.baseline else "task.baseline=false"
    if reason:
        return Contender(parafac.NAME, skipped=reason)

    def fit() -> dict[str, Any]:
        try:
            factors = parafac.fit_factors(X, observed, rank, session.seed)
        except np.linalg.LinAlgError as error:
            return {"failure": f"it failed at rank {rank} ({error})"}
        return {"prediction": entries_of(np.ones(rank), factors, index)}

    result = session.step("baseline", f"{parafac.NAME} at rank {rank}", fit, "In TensorLy's parafac: ")
    if "failure" in result:
        return Contender(parafac.NAME, skipped=result["failure"])
    table["baseline"] = result["prediction"]
    return Contender(parafac.NAME, entry_scores(table["observed"], result["prediction"]))
