"""The error of a decomposition on entries that were hidden from a second fit, beside its rivals'."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from experiments.baselines import parafac
from experiments.data import Dataset
from experiments.tasks.decomposition.values import (
    Arrays,
    arrays_of,
    as_input,
    entries_of,
    fitted_at,
    offset_for,
    values_of,
)
from experiments.tasks.hiding import Index, draw_blocks, draw_entries, gap_axes
from experiments.tasks.session import Session
from tensorreg import PARAFAC2, Tucker
from tensorreg.estimator.base import choices, final_step
from tensorreg.evaluation.scores import Contender
from tensorreg.outcomes.scores import r2

Scored = tuple[pd.DataFrame, str, list[Contender]]  # the predictions, how they were made, and their scores

_MEAN = "mean of the other samples"
_RESERVED = ("baseline", "mean", "weight", "fold", "array")  # columns that have a meaning of their own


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


def fitted_values(session: Session, model: Any, data: Dataset) -> Scored:
    """For a run that holds nothing out."""
    tables = []
    for name, values in values_of(data).items():
        index = draw_entries(np.isfinite(values), 1.0, session.seed)
        tables.append(_entry_table(data, name, index, fitted_at(model, data, name, index), values[index]))
    skipped = [Contender(each, skipped="task.holdout=0") for each in (type(model).__name__, parafac.NAME)]
    protocol = (
        "Nothing was held out (task.holdout=0), so the predictions are fitted values and are not scored."
    )
    return pd.concat(tables, ignore_index=True), protocol, skipped


def score_hidden(session: Session, estimator: Any, model: Any, raw: Dataset, data: Dataset) -> Scored:
    """`model` is the fit to all entries of `data`, which are `raw` after any preparation."""
    observed = {name: np.isfinite(values) for name, values in values_of(data).items()}
    total = sum(int(mask.sum()) for mask in observed.values())
    # A run's row that is hidden whole has no profile to be predicted from.
    spans = {name: () if isinstance(model, PARAFAC2) else gap_axes(mask) for name, mask in observed.items()}
    hidden = {
        name: draw_blocks(mask, spans[name], session.cfg.task.holdout, session.seed)
        for name, mask in observed.items()
    }
    for name, index in hidden.items():
        observed[name][index] = False
    seen, truth = _prepared_without(estimator, raw, data, hidden)

    def fit_rest() -> dict[str, Any]:
        if not model.scores_.size:
            return {"prediction": np.zeros(sum(map(len, truth.values()))), "chosen": {"rank": 0}}
        second = _of_the_same_rank(final_step(estimator), model)
        second.fit(
            as_input(data, seen), mask=observed if data.arrays else observed[""], **offset_for(second, data)
        )
        predictions = [fitted_at(second, data, name, index) for name, index in hidden.items()]
        return {"prediction": np.concatenate(predictions), "chosen": choices(second)}

    result = session.step("holdout", "model without hidden entries", fit_rest, "With entries hidden: ")
    predictions = np.split(result["prediction"], np.cumsum([len(own) for own in truth.values()])[:-1])
    tables = [
        _entry_table(data, name, index, own, truth[name]).assign(
            mean=_means(seen[name], observed[name], index)
        )
        for (name, index), own in zip(hidden.items(), predictions)
    ]
    table = pd.concat(tables, ignore_index=True)
    rank = result["chosen"].get("rank")
    if data.arrays or rank is None:
        rival = Contender(parafac.NAME, skipped="it has no model of this form")
    else:
        rival = _parafac_contender(session, seen[""], observed[""], hidden[""], rank, table)
    contenders = [Contender(type(model).__name__, _scores(table, "prediction", model)), rival]
    contenders.append(Contender(_MEAN, _scores(table, "mean", model)))
    return table, _protocol(data, spans, len(table), total, result["chosen"], choices(model)), contenders


def _of_the_same_rank(estimator: Any, model: Any) -> Any:
    if isinstance(model, Tucker):
        return clone(estimator).set_params(ranks=model.ranks_)
    second = clone(estimator).set_params(rank=model.rank_)
    if not isinstance(getattr(second, "init", ""), str) and model.rank_ != estimator.rank:
        second.set_params(init="auto")
    return second


def _prepared_without(
    estimator: Any, raw: Dataset, data: Dataset, hidden: dict[str, Index]
) -> tuple[Arrays, Arrays]:
    """The values to fit, and the truth at the hidden entries. No preparation may learn from those."""
    if not isinstance(estimator, Pipeline):
        values = values_of(data)
        return values, {name: values[name][index] for name, index in hidden.items()}
    gapped = raw.X.astype(data.X.dtype)
    gapped[hidden[""]] = np.nan
    with warnings.catch_warnings(action="ignore"):
        steps = clone(estimator[:-1])
        seen = steps.fit_transform(raw.labelled(gapped)).values
        return {"": seen}, {"": steps.transform(raw.labelled()).values[hidden[""]]}


def _means(seen: np.ndarray, observed: np.ndarray, index: Index) -> np.ndarray:
    counts = observed.sum(0)
    sums = np.sum(seen, 0, np.float64, where=observed)
    return np.where(counts, sums / np.maximum(counts, 1), sums.sum() / counts.sum())[index[1:]]


def _scores(table: pd.DataFrame, column: str, model: Any) -> dict[str, float]:
    """Coupled arrays are pooled with the model's weights, each about its own mean."""
    if "array" not in table:
        return entry_scores(table["observed"], table[column])
    centres = table.groupby("array")["observed"].transform("mean")
    scales = np.sqrt(table["array"].map(model.array_weights_))
    return entry_scores((table["observed"] - centres) * scales, (table[column] - centres) * scales)


def _protocol(
    data: Dataset,
    spans: dict[str, tuple[int, ...]],
    count: int,
    total: int,
    second: dict[str, Any],
    first: dict[str, Any],
) -> str:
    spanned = [str(array.names[axis]) for name, array in arrays_of(data).items() for axis in spans[name]]
    how = f"in whole runs along {' and '.join(spanned)}, like the real gaps," if spanned else "at random"
    key = "rank" if "rank" in first else "ranks"
    size = " × ".join(map(str, np.ravel(first[key])))
    fewer = f" Only {second[key]} of its components survived." * (key == "rank" and second[key] != first[key])
    pooled = " The arrays are pooled with the model's weights, each about its own mean." * bool(data.arrays)
    return (
        f"Scores on {count:,} of the {total:,} observed entries, hidden {how} from a second fit of the "
        f"model's {key}, {size}. That fit took nothing else from the first.{fewer}{pooled}"
    )


def _entry_table(
    data: Dataset, name: str, index: Index, predictions: np.ndarray, truth: np.ndarray
) -> pd.DataFrame:
    table = pd.DataFrame({"sample": data.sample_ids[index[0]], "prediction": predictions})
    table["observed"] = np.asarray(truth, dtype=predictions.dtype)
    if data.arrays:
        table["array"] = name
    array = arrays_of(data)[name]
    for axis, at in enumerate(index[1:], 1):
        column = array.names[axis] or f"mode {axis}"
        while column in (*table.columns, *_RESERVED):
            column = f"mode {column}"
        labels = array.labels[axis]
        table[column] = at if labels is None else labels[at]
        if data.arrays:  # the other arrays leave it empty, which would make floats of whole numbers
            table[column] = table[column].astype(object)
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
