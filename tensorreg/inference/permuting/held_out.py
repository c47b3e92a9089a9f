"""The held-out score of an estimator, and of the covariates alone, for many responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.covariates import whiten
from tensorreg.inference.outer.folds import Fold, Plan
from tensorreg.inference.outer.predict import Prediction, Predictor, Responses, cross_predict
from tensorreg.inference.outer.predictors import Fixed, Refitted, linear_covariates, permuted, shares_work
from tensorreg.inference.outer.studies import applied, fit_rows
from tensorreg.inference.permuting.metrics import BY_LABEL, metrics_of
from tensorreg.outcomes.scores import mean_of_defined
from tensorreg.selection.folds import Split
from tensorreg.study.arrays import Array
from tensorreg.study.covariates import Covariates
from tensorreg.study.study import Study

Scorer = Callable[..., float]


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    estimator: Estimator
    study: Study
    # The name of one of our metrics or a scikit-learn scorer, for a mean over the folds. None is the
    # outcome's headline over each of `repeats`, as `evaluate` takes it.
    scoring: str | Scorer | None = None
    repeats: list[int] | None = None  # of each split
    pooled: bool = False
    fixed: Fixed | None = None  # the predictions of a model that is not refitted

    @cached_property
    def batched(self) -> bool:
        """Whether many responses cost much less than one each."""
        return self.fixed is not None or (
            not callable(self.scoring) and shares_work(self.estimator, self.study)
        )

    def __call__(self, responses: Responses, splits: list[Split], verbose: bool | int = False) -> np.ndarray:
        """The score of each response, (B,)."""
        plan = Plan.of_splits(splits, self.repeats, self.pooled)
        if callable(self.scoring):
            scored = cross_predict(
                partial(_by_scorer, self.estimator, self.scoring), self.study, plan, responses
            )
            return mean_of_defined([fold.output[:, 0, 0] for fold in scored.folds])
        refitted = Refitted(self.estimator, by_label=self.scoring in BY_LABEL, batched=self.batched)
        return self._score(self.fixed or refitted, plan, responses, len(responses.values) > 1 and verbose)

    def without_x(self, responses: Responses, splits: list[Split]) -> np.ndarray:
        """The same for a linear model of the covariates alone."""
        if not callable(self.scoring):
            return self._score(
                linear_covariates, Plan.of_splits(splits, self.repeats, self.pooled), responses
            )
        # A scorer needs an estimator, and may need probabilities or a positive mean of it.
        study = self.study
        models = {"classes": LogisticRegression(), "numbers": LinearRegression()}
        known = np.column_stack([study.covariates.values, *([] if study.offset is None else [study.offset])])
        alone = study.with_array(Array(np.column_stack([np.ones(study.n), whiten(known)])))
        alone = replace(
            alone.with_outcome(replace(study.outcome, offset=None)), covariates=Covariates(known[:, :0])
        )
        estimator = models.get(study.outcome.trade, PoissonRegressor(alpha=1e-3))
        return replace(self, estimator=estimator, study=alone)(responses, splits)

    def _score(
        self, predictor: Predictor, plan: Plan, responses: Responses, verbose: bool | int = False
    ) -> np.ndarray:
        outcome = self.study.outcome
        outputs = cross_predict(predictor, self.study, plan, responses, verbose=verbose).output

        def among(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows = plan.rows[places]
            return responses.values[:, rows], responses.weights[:, rows], outputs[:, places]

        if not isinstance(self.scoring, str):
            folds = plan.numbers * (not plan.pooled)
            return mean_of_defined(
                [outcome.statistic(*among(places), folds[places]) for places in plan.by_repeat]
            )
        metric = partial(metrics_of(outcome)[self.scoring], outcome)
        means = mean_of_defined([metric(*among(plan.numbers == fold.number)) for fold in plan.folds])
        if not np.isnan(means).any():
            return means
        # If no fold has a score, as one sample has no R², the folds are pooled.
        return np.where(np.isnan(means), metric(*among(plan.numbers > 0)), means)


def _by_scorer(
    estimator: Estimator, scorer: Scorer, study: Study, fold: Fold, responses: Responses | None, pooled: bool
) -> Prediction:
    """A scorer asks the model itself, so the fold's one output for each response is its score."""
    assert responses is not None
    scores = []
    for values, weights in zip(*responses):
        model = fit_rows(estimator, permuted(study, values, weights), fold.train)
        options = {"sample_weight": weights[fold.test]} if study.weighted else {}
        y = study.outcome.decode(values[fold.test])
        scores.append(float(scorer(*applied(model, study, fold.train, fold.test), y, **options)))
    return Prediction(np.array(scores)[:, None, None])
