"""An evaluation under way: the model and its rivals on the same folds."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tensorreg.estimator.base import TensorEstimator, final_step
from tensorreg.estimator.checks.ranges import entries_to_watch
from tensorreg.estimator.inputs import check_outcome, learn_and_check_ranges
from tensorreg.evaluation.checks.gaps import gaps_pvalue
from tensorreg.evaluation.checks.repeats import advice_on_repeats
from tensorreg.evaluation.checks.twins import Twins, keep_together
from tensorreg.evaluation.claims.testing import Claims, find_claims
from tensorreg.evaluation.flat import flat_obstacle
from tensorreg.evaluation.result import Evaluation
from tensorreg.evaluation.rivals import FlatRidge, WithoutX, WithShuffledX
from tensorreg.evaluation.scores import Contender, instability_of
from tensorreg.evaluation.steps import Result, Steps
from tensorreg.inference.any_estimator import Estimator, as_fitted, has_linear_covariates, seeded
from tensorreg.inference.outer.folds import Fold, Plan, outer_plan
from tensorreg.inference.outer.predict import HeldOut, Prediction, Step, cross_predict
from tensorreg.inference.outer.predictors import Fixed, Refitted
from tensorreg.inference.outer.stretches import STRETCHES, stretches
from tensorreg.inference.outer.studies import applied, held_for, metadata_of, takes_studies
from tensorreg.inference.outer.together import in_blocks
from tensorreg.labels.labels import is_numbered
from tensorreg.outcomes.base import Columns
from tensorreg.samples import Samples
from tensorreg.samples.survey import survey
from tensorreg.study.arrays import present_rows
from tensorreg.study.study import Study

USUAL_FOLDS = 5
_CHECKS = {
    "linear": "a linear model of the covariates",
    "smooth": "a model of the covariates with curves",
    "distilled": "the curve of the covariates that its own predictions follow",
    "shuffled": "the same estimator on the covariates and a shuffled X",
}


@dataclass(frozen=True)
class Work:
    estimator: Estimator
    twins: Twins
    given_groups: np.ndarray | None
    arrays: list[Samples]  # X, if it holds numbers, with the fullest array first
    seed: int
    steps: Steps
    prefit: bool = False

    @classmethod
    def of(cls, estimator: Estimator, study: Study, seed: int, steps: Steps, prefit: bool = False) -> Self:
        study = held_for(estimator, study)
        arrays = _numeric_arrays(study)
        watched = None
        if arrays:
            entries = entries_to_watch(study.n, arrays[0].sample_size)
            seen = survey(arrays[0], entries)
            watched = None if prefit else seen.watched
            # Our own fits name wild samples themselves, and our predictions those that are wild in X.
            if not isinstance(estimator, TensorEstimator):
                learn_and_check_ranges(study, arrays[0], seen, entries)
            elif prefit:
                check_outcome(study)
        twins = keep_together(study, arrays[0] if arrays else None, watched)
        estimator = estimator if prefit else seeded(estimator, seed)
        return cls(estimator, twins, study.groups, arrays, seed, steps, prefit)

    @property
    def study(self) -> Study:
        return self.twins.study

    @cached_property
    def for_fits(self) -> Study:
        """The study as the estimator gets it. Stretches stand in for groups, so its tuning keeps to them."""
        study = self.study
        if study.positions is None or self.given_groups is not None:
            return study
        return replace(study, groups=stretches(study.positions, study.groups, STRETCHES))

    def plan(self, cv: Any, repeats: int) -> Plan:
        if self.prefit:
            return Plan.of([Fold(1, 1, self.study.used, self.study.used)], self.study)
        return outer_plan(self.study, cv, repeats, self.seed)

    def without_scores(self, model: Estimator) -> Evaluation:
        """The fitted values, where nothing is held out."""
        with self.steps.noting_warnings("In the fitted values: "):
            table = self._table(np.arange(self.study.n), self._columns_of(model))
        ours = Contender(self._name, skipped="task.folds=0")
        return self._result(
            model, None, table, ours, Contender(self.study.outcome.flat_name, skipped="task.folds=0")
        )

    def cross_validate(self, model: Estimator, plan: Plan, baseline: bool) -> Evaluation:
        study = self.for_fits
        has_covariates = study.covariates.count > 0
        step = self._step(plan, "fold", "outer", "In an outer fold: ")
        refitted = Refitted(self.estimator, keeps_fitted=has_covariates)
        ours = cross_predict(in_blocks(refitted, study, plan), study, plan, step=step)
        checks = {}
        if has_covariates and not has_linear_covariates(self.estimator):
            step = self._step(plan, "shuffled", "shuffled X,", "In an outer fold: ")
            checks["shuffled"] = cross_predict(
                WithShuffledX(self.estimator, self.seed), study, plan, step=step
            )
        found = self._compare(model, plan, ours, checks, baseline, self._instability(model, plan, ours))
        variants = [self._scored(name, plan, ours.variant(name)) for name in ours.folds[0].variants]
        rows = [
            {"repeat": fold.repeat, "fold": fold.number, "held_out": len(fold.test), **prediction.chosen}
            for fold, prediction in zip(plan.folds, ours.folds)
        ]
        found = replace(found, folds=pd.DataFrame(rows), variants=variants)
        if self.given_groups is None and (advice := advice_on_repeats(found, self.twins.neighbours)):
            self.steps.warn(advice)
        return found

    def validate(self, plan: Plan, baseline: bool) -> Evaluation:
        """The rivals without X are fitted to the very samples that score them, which favours them."""
        with self.steps.noting_warnings():
            columns = self._columns_of(self.estimator)
        found = self._compare(
            self.estimator, plan, cross_predict(Fixed(columns), self.study, plan), {}, baseline
        )
        table = self._table(np.arange(self.study.n), columns)
        rest = found.predictions.drop(columns=[*table.columns, "repeat", "fold"], errors="ignore")
        return replace(found, predictions=table.join(rest.set_axis(np.sort(plan.rows))))

    @property
    def _name(self) -> str:
        return type(final_step(self.estimator)).__name__

    def _columns_of(self, model: Estimator) -> Columns:
        """What a model that was fitted to other samples, or to all of these, predicts for them."""
        X = self.study.X
        return self.study.outcome.columns(as_fitted(model, X, metadata_of(self.study).for_model), X)

    def _instability(self, model: Estimator, plan: Plan, ours: HeldOut) -> float:
        outcome = self.study.outcome
        everyone = np.arange(self.study.n)
        with warnings.catch_warnings(action="ignore"):  # the fit has given them
            if takes_studies(model):  # which can read X from its device
                columns = outcome.columns(*applied(model, self.study, everyone, everyone))
            else:
                columns = self._columns_of(model)
        whole = outcome.output(columns)
        return instability_of(np.concatenate([fold.output for fold in ours.folds]), whole[plan.rows], plan)

    def _scored(self, name: str, plan: Plan, held_out: HeldOut, instability: float = 1.0) -> Contender:
        outcome = self.study.outcome
        return Contender.held_out(name, outcome, plan, held_out.columns, held_out.output, instability)

    def _step(self, plan: Plan, kind: str, title: str, where: str, as_released: bool = True) -> Step:
        """Steps for `cross_predict`. One of an earlier release is read back only if it computed the same."""
        covariates = self.study.covariates

        def step(fold: Fold, compute: Callable[[], Result]) -> Result:
            lacks_level = covariates.seen_from(fold.train) is not covariates.values
            key = f"{kind}-{fold.repeat}-{fold.number}"
            if not is_numbered(self.study.order):
                key += "-v4"
            elif not as_released or plan.pooled or self.twins.joined or lacks_level:
                key += "-v3"
            return self.steps.step(key, f"{title} {plan.title(fold)}", compute, where)

        return step

    def _flat(self, plan: Plan, baseline: bool) -> HeldOut | str:
        """The flat ridge's predictions, or why there are none."""
        study = self.study
        outcome = study.outcome
        if reason := flat_obstacle(self.arrays) if baseline else "task.baseline=false":
            return reason
        try:
            folds = outer_plan(study, USUAL_FOLDS, 1, self.seed) if self.prefit else plan
        except ValueError:
            return "the new samples are too few to cross-validate it"
        step = self._step(folds, "flat", "baseline,", "In the flat ridge: ", outcome.is_plain)
        if not self.prefit:
            return cross_predict(FlatRidge(self.arrays), study, plan, step=step)
        # A fitted model is scored on all the samples at once, so the ridge's own folds are joined into one.
        ranks_samples = outcome.strata is not None and outcome.kind != "numbers"
        folds = replace(folds, pooled=folds.pooled or ranks_samples)
        flat = cross_predict(FlatRidge(self.arrays), study, folds, step=step)
        by_row = np.argsort(folds.rows)
        places = by_row[np.searchsorted(folds.rows[by_row], plan.rows)]
        columns = {name: column[places] for name, column in flat.columns.items()}
        return HeldOut([Prediction(flat.output[places], columns=columns)])

    def _compare(
        self,
        model: Estimator,
        plan: Plan,
        ours: HeldOut,
        others: dict[str, HeldOut],
        baseline: bool,
        instability: float = 1.0,
    ) -> Evaluation:
        """`others` are rivals that use the covariates, beside the regressions on them."""
        study = self.study
        fitted = {(fold.repeat, fold.number): each.fitted for fold, each in zip(plan.folds, ours.folds)}
        with self.steps.noting_warnings("With the covariates alone: "):
            chance = cross_predict(WithoutX(fitted), study, plan)
        names = [name for name in _CHECKS if any(name in fold.variants for fold in chance.folds)]
        others = {name: chance.variant(name, otherwise="linear") for name in names} | others
        checks = {name: self._scored(_CHECKS[name], plan, held_out) for name, held_out in others.items()}
        alone = None if study.offset is None else chance
        if checks:
            fair = [name for name in ("linear", "smooth") if name in checks]
            alone = others[
                max(fair, key=lambda name: checks[name].scores.get(study.outcome.headline, -np.inf))
            ]
        flat = self._flat(plan, baseline)
        flat_name = study.outcome.flat_name
        shown = {"baseline": None if isinstance(flat, str) else flat, "covariates_alone": alone}
        found = self._result(
            model,
            plan,
            self._predictions(plan, ours, shown),
            self._scored(self._name, plan, ours, instability),
            Contender(flat_name, skipped=flat)
            if isinstance(flat, str)
            else self._scored(flat_name, plan, flat),
        )
        return replace(
            found,
            chance=self._scored("chance", plan, chance),
            covariates_alone=self._scored("covariates alone", plan, alone) if alone else None,
            checks=list(checks.values()),
            held_out=(ours.columns, ours.output),
            claims=self._claims(plan, ours),
            instability=instability,
        )

    def _claims(self, plan: Plan, ours: HeldOut) -> Claims:
        def test() -> Result:
            return asdict(find_claims(self.study, self.arrays, self.twins.copies, plan, ours))

        claims = Claims(**self.steps.step("claims", "tests of the two claims", test))
        if claims.alike_in_order:
            self.steps.warn(claims.advice_on_order())
        return claims

    def _predictions(self, plan: Plan, ours: HeldOut, rivals: dict[str, HeldOut | None]) -> pd.DataFrame:
        """A row for each held-out prediction, repeat after repeat, and within each in the order of X."""
        columns = ours.columns | {"repeat": plan.repeats, "fold": plan.numbers}
        if plan.pooled and ours.output.shape[1] == 1:
            columns["centred_score"] = ours.output[:, 0]
        for rival, held_out in rivals.items():
            for name, column in held_out.columns.items() if held_out else ():
                if name.startswith("prediction"):
                    columns[rival + name.removeprefix("prediction")] = column
                elif name.startswith("probability") and rival == "covariates_alone":
                    columns[f"{rival}_{name}"] = column
        return self._table(plan.rows, columns).sort_index(kind="stable").sort_values("repeat", kind="stable")

    def _table(self, rows: np.ndarray, columns: Columns) -> pd.DataFrame:
        """The model's `columns` for these rows, with what is known of each sample."""
        study = self.study
        table = {"sample": rows if study.ids is None else study.ids[rows]}
        table |= {name: column for name, column in columns.items() if name.startswith("prediction")}
        table |= study.outcome.observed(rows)
        if study.weighted:
            table["weight"] = study.weights[rows]
        groups = study.groups if self.given_groups is None else self.given_groups
        if groups is not None:
            table["group"] = groups[rows]
        return pd.DataFrame(table | columns, index=rows)

    def _result(
        self, model: Estimator, plan: Plan | None, table: pd.DataFrame, ours: Contender, flat: Contender
    ) -> Evaluation:
        last = final_step(model)
        share = 0.0 if self.prefit else float(getattr(last, "filled_share_", 0))
        excluded = getattr(last, "excluded_", None)
        tests_gaps = share and len(self.arrays) == 1
        missing = {
            "filled_share": share,
            "filled_with": last.imputer_.method if share else None,
            "never_there": 0 if excluded is None else int(excluded.sum()),
            "pattern_pvalue": gaps_pvalue(self.study, self.arrays[0], self.seed, self.steps)
            if tests_gaps
            else None,
        }
        return Evaluation(
            model,
            self.study.released(),
            plan,
            table.reset_index(drop=True),
            ours,
            flat,
            missing,
            self.steps.warnings,
            prefit=self.prefit,
            twins_joined=self.twins.joined,
            near_twins=self.twins.near,
        )


def _numeric_arrays(study: Study) -> list[Samples]:
    """Subjects that lack an array are alike in it, so twins are sought in the fullest, which comes first."""
    try:
        arrays = [study.arrays[name].on() for name in sorted(study.arrays)]
    except (TypeError, ValueError):  # a pipeline may take text or sparse matrices
        return []
    return sorted(arrays, key=lambda samples: -len(present_rows(samples))) if len(arrays) > 1 else arrays
