"""`evaluate_within`: a model for each subject, and a test across the subjects."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

# The report lies above this layer. Its package imports each name when that is first used.
from tensorreg import report as reports
from tensorreg.estimator.arguments import check_integer, check_seed
from tensorreg.estimator.base import final_step
from tensorreg.evaluation.loop import evaluate
from tensorreg.evaluation.result import Evaluation
from tensorreg.evaluation.steps import Result, Steps
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.entries import EntryTest
from tensorreg.inference.outer.studies import metadata_of, read_study
from tensorreg.inference.permuting.flips import draw_signs
from tensorreg.labels.names import natural_key
from tensorreg.outcomes.scores import score_called
from tensorreg.runtime.docstrings import documented
from tensorreg.study.study import Study

_FLIPS = 9999
_FEWEST_RUNS = 3  # One is held out, and a model is tuned on at least two.
_CHANCE = {"auc": 0.5, "concordance": 0.5}  # Every other headline score is 0 there.


@dataclass(frozen=True, eq=False, repr=False)
class WithinEvaluation:
    """How well each subject's own model predicts. `evaluate_within` makes it.

    Attributes
    ----------
    subjects : DataFrame
        A row for each `subject`: its `samples`, the `runs` that were kept whole, the kind of `folds` ("runs",
        "shuffled", or "stretches" where neighbouring samples are alike), the held-out `score`, the
        `reference` of chance or of the covariates alone, and the `gain` over that.
    score_name : str
        Which score that is, such as "auc".
    gain, interval : float, and pair of floats
        The subjects' mean gain, and its 95% t interval.
    pvalue : float
        One-sided, from flipping the signs of the gains. It tests that X predicts in no subject, so a small
        one does not show that X predicts in most of them.
    predictions : DataFrame
        Every held-out prediction, with its `subject`.
    warnings : list of str
        All that were raised.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidge, evaluate_within
    >>> X = np.random.default_rng(0).normal(size=(40, 3))
    >>> len(evaluate_within(TensorRidge(), X, X[:, 0], groups=np.arange(40) // 20, cv=2).subjects)
    2
    """

    subjects: pd.DataFrame
    score_name: str
    gain: float
    interval: tuple[float, float]
    pvalue: float
    predictions: pd.DataFrame
    warnings: list[str]
    study: Study
    model_name: str
    target_name: str | None = None

    @property
    def verdict(self) -> str:
        rival = "the covariates alone" if self.study.covariates.count else "chance"
        if self.pvalue <= 0.05:
            return f"Within subjects, the models predict better than {rival}."
        return f"There is no evidence that the models predict better than {rival} within subjects."

    @property
    def text(self) -> list[str]:
        """The figures behind the verdict, in sentences."""
        table = self.subjects
        low, high = self.interval
        lines = [
            f"The mean {score_called(self.score_name).called} of {len(table)} subjects is "
            f"{table['score'].mean():z.3f}, against {table['reference'].mean():z.3f} without X.",
            f"The mean gain is {self.gain:z.3f} (95% interval {low:z.3f} to {high:z.3f}; p = "
            f"{self.pvalue:.2g} by sign flips), and {(table['gain'] > 0).sum()} of the gains are above 0.",
            "Each model was trained on its own subject, so this says nothing of predicting a new one.",
        ]
        if 0.5 ** len(table) > 0.05:
            lines.append(f"With {len(table)} subjects, p cannot be below 1/{2 ** len(table)}.")
        if unbroken := int((table["folds"] == "stretches").sum()):
            lines.append(
                f"In {unbroken} subject(s), neighbouring samples are alike in both X and y, so the folds "
                "were unbroken stretches."
            )
        if shuffled := int((table["folds"] == "shuffled").sum()):
            lines.append(
                f"The folds of {shuffled} subject(s) were shuffled, for want of three runs. If y comes in "
                "blocks, a slow drift can then pass for a signal."
            )
        return lines

    def report(self, path: str | os.PathLike[str], *, entries: EntryTest | None = None) -> None:
        """Write the report as one HTML file. `entries` is what `entry_test` gave for these data."""
        reports.within_page(self, reports.Reading(entries=entries)).write(path)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self.text])


@documented()
def evaluate_within(
    estimator: Any,
    X: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    *,
    runs: Any = None,
    cv: int = 5,
    repeats: int = 1,
    random_state: Any = None,
    steps: Steps | None = None,
) -> WithinEvaluation:
    """Cross-validate a model within each subject, and test across the subjects whether the models predict.

    Use it where subjects differ in their patterns, as they do in EEG. To ask whether one model predicts new
    subjects, pass the same arguments to `evaluate`.

    Parameters
    ----------
    estimator : regressor or classifier
        As for `evaluate`.
    X, y, covariates
    groups : array of shape (n_samples,)
        The subject of each sample. One that cannot be cross-validated is left out, with a warning.
    runs : array of shape (n_samples,), optional
        The run or session of each sample. Where a subject has three or more, each stays within one fold.
    cv, repeats : int
        The number of folds within a subject, and how many times they are drawn.
    random_state
    steps : Steps, optional
        A hook that stores and resumes each subject's work, as the runner's does.

    Returns
    -------
    WithinEvaluation
        The verdict, each subject's score and the test, with `report(path)`.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidge, evaluate_within
    >>> X = np.random.default_rng(0).normal(size=(120, 3))
    >>> subjects = np.arange(120) // 20
    >>> evaluate_within(TensorRidge(), X, X[:, 0] * (-1) ** subjects, groups=subjects, cv=2).pvalue
    0.015625
    """
    if groups is None:
        raise ValueError("evaluate_within needs groups, the subject of each sample.")
    step_runner = steps or Steps()
    seed = check_seed(random_state)
    options = {
        "cv": check_integer("cv", cv, 2),
        "repeats": check_integer("repeats", repeats),
        "random_state": seed,
    }
    with step_runner.noting_warnings():
        study = read_study(estimator, X, y, covariates=covariates, groups=groups)
    with warnings.catch_warnings(action="ignore"):  # it only pairs the runs with the same rows
        by_run = (
            replace(study, groups=None)
            if runs is None
            else read_study(estimator, X, y, covariates=covariates, groups=runs)
        )
    subjects = np.asarray(study.groups).astype(str)
    results = {}
    for number, subject in enumerate(sorted(set(subjects.tolist()), key=natural_key), 1):
        work = partial(_one_subject, estimator, by_run, np.flatnonzero(subjects == subject), options)
        results[subject] = step_runner.step(
            f"subject-{number}", f"subject {subject}", work, f"In {subject}: "
        )
        if "failure" in results[subject]:
            step_runner.warn(f"The subject {subject!r} was left out: {results[subject]['failure']}")
    found = _across(results, study, type(final_step(estimator)).__name__, seed)
    if steps is None:
        step_runner.give_warnings()
    name = getattr(y, "name", None)
    return replace(found, warnings=step_runner.warnings, target_name=name if isinstance(name, str) else None)


def _one_subject(estimator: Estimator, study: Study, rows: np.ndarray, options: dict[str, Any]) -> Result:
    part = study.take(rows)
    runs = 0 if part.groups is None else len(np.unique(part.groups))
    runs *= runs >= _FEWEST_RUNS
    if lack := part.outcome.obstacle(np.arange(part.n)):
        return {"failure": f"its samples have {lack}."}
    try:
        found, folds = _evaluated(estimator, part if runs else replace(part, groups=None), options)
    except ValueError as error:
        return {"failure": str(error)}
    name = found.study.outcome.headline
    if name not in found.scores or name != study.outcome.headline:
        return {"failure": f"it has no {score_called(study.outcome.headline).called}."}
    rival = found.covariates_alone.scores if found.covariates_alone else {}
    # Covariates that do worse than chance are no easier a rival.
    reference = max(rival.get(name, -np.inf), _CHANCE.get(name, 0.0))
    predictions = found.predictions
    if found.study.ids is None:  # the samples are numbered within the subject
        places = rows[predictions["sample"].to_numpy(int)]
        predictions = predictions.assign(sample=places if study.ids is None else study.ids[places])
    return {
        "row": {
            "samples": part.n,
            "runs": runs,
            "folds": folds,
            "score": found.scores[name],
            "reference": reference,
        },
        "predictions": {column: values.to_numpy() for column, values in predictions.items()},
    }


def _evaluated(estimator: Estimator, study: Study, options: dict[str, Any]) -> tuple[Evaluation, str]:
    """One subject's evaluation, and the kind of its folds. Shuffled ones would take a drift for a signal."""
    covariates = metadata_of(study).for_model.get("covariates")
    y = study.outcome.as_y(study.index)
    run = partial(evaluate, estimator, study.X, y, covariates, groups=study.groups, baseline=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = run(**options)
    if study.groups is None and found.claims is not None and found.claims.leaks_by_order:
        if options["repeats"] > 1:
            warnings.warn(
                "Its trials are alike in order, so fixed stretches were held out once.", stacklevel=2
            )
        # The second run gives the other warnings again.
        return run(cv=options["cv"], random_state=options["random_state"], order="rows"), "stretches"
    for each in caught or ():
        warnings.warn(each.message, stacklevel=2)
    return found, "shuffled" if study.groups is None else "runs"


def _across(results: dict[str, Result], study: Study, model_name: str, seed: int) -> WithinEvaluation:
    scored = {subject: result for subject, result in results.items() if "row" in result}
    if len(scored) < 2:
        reasons = [
            f" In {subject}: {each['failure']}" for subject, each in results.items() if "failure" in each
        ]
        raise ValueError(
            f"A test across subjects needs at least two in which y varies and can be predicted, and there "
            f"are {len(scored)}.{''.join(reasons[:1])}"
        )
    table = pd.DataFrame([{"subject": subject, **result["row"]} for subject, result in scored.items()])
    table["gain"] = table["score"] - table["reference"]
    gains = table["gain"].to_numpy()
    # The signs are drawn up to their negatives, which a one-sided test counts too.
    sums = draw_signs(len(gains), _FLIPS, seed) @ gains
    pvalue = float(np.mean(np.append(sums, -sums) >= sums[0] - 1e-12))
    half = float(stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains))
    mean = float(gains.mean())
    predictions = pd.concat(
        [pd.DataFrame({"subject": subject, **result["predictions"]}) for subject, result in scored.items()],
        ignore_index=True,
    )
    interval = (mean - half, mean + half)
    return WithinEvaluation(
        table, study.outcome.headline, mean, interval, pvalue, predictions, [], study, model_name
    )
