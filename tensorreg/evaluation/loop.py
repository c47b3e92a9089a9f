"""`evaluate`: the model and its rivals on the same folds."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tensorreg.estimator.arguments import check_integer, check_option, check_seed
from tensorreg.estimator.base import TensorEstimator, final_step
from tensorreg.evaluation import rivals
from tensorreg.evaluation.flat import flat_obstacle
from tensorreg.evaluation.folds import Fold, Plan, outer_plan
from tensorreg.evaluation.gaps import gaps_pvalue
from tensorreg.evaluation.permuting import permute
from tensorreg.evaluation.result import Evaluation
from tensorreg.evaluation.scores import Contender
from tensorreg.evaluation.steps import Steps
from tensorreg.evaluation.twins import Twins, keep_together
from tensorreg.inference.any_estimator import as_fitted, is_ours, seeded
from tensorreg.inference.covariates import with_average_levels
from tensorreg.inference.permutation import check_permutations
from tensorreg.inference.permuting.exchange import EXCHANGES
from tensorreg.inference.study import Study
from tensorreg.labels.labels import bare
from tensorreg.models.ensemble.arrays import present_rows
from tensorreg.runtime.docstrings import documented
from tensorreg.samples import Samples, as_samples
from tensorreg.targets.base import Columns

USUAL_FOLDS = 5
_CHECKS = {
    "linear": "a linear model of the covariates",
    "smooth": "a model of the covariates with curves",
    "distilled": "the curve of the covariates that its own predictions follow",
    "shuffled": "the same estimator on the covariates and a shuffled X",
}


@documented()
def evaluate(
    estimator: Any,
    X: Any,
    y: Any,
    covariates: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    *,
    cv: Any = 5,
    repeats: int = 1,
    n_permutations: int = 0,
    exchange: str = "auto",
    random_state: Any = None,
    offset: Any = None,
    positive: object = None,
    baseline: bool = True,
    steps: Steps | None = None,
) -> Evaluation:
    """Score a model on held-out samples, and say whether it beats chance, the covariates and a flat ridge.

    A clone of `estimator` is fitted, and tuned, in each outer fold and once on all the samples. The rivals
    get the same folds, weights, link and offset. Copies of a sample, and samples that share an id, stay in
    one fold.

    Parameters
    ----------
    estimator : regressor or classifier
        One of ours, of scikit-learn's, or a pipeline or search of those. A model of tables gets the samples
        flattened, with the covariates as further columns. Seeds that it leaves open follow `random_state`.
    X, y
    covariates : array or DataFrame of shape (n_samples, n_covariates), optional
        Variables that X must add to, such as age and site. Text columns are dummy-coded.
    sample_weight, groups
    cv : int, splitter, list of (train, test) indices, or "prefit"
        A number gives shuffled folds, stratified for classes, and 0 holds nothing out. With "prefit",
        `estimator` is already fitted, and X is outside data to validate it on.
    repeats : int
        How many times a number of folds is drawn.
    n_permutations : int
        Permutations for a p-value of the headline score, such as 999. Each repeats the cross-validation.
    exchange : "auto", "within" or "whole"
        Where y varies within groups: shuffle it only there, only trade whole groups, or both.
    random_state, offset
    positive : label, optional
        The class that sensitivity and the ROC curve are of; by default the later of the two.
    baseline : bool
        Whether to score a ridge on the flattened samples too.
    steps : Steps, optional
        A hook that stores and resumes each piece of work, as the runner's does.

    Returns
    -------
    Evaluation
        The verdict, the scores, the predictions and the model, with `report(path)`.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidgeClassifier, evaluate
    >>> rng = np.random.default_rng(0)
    >>> X, age = rng.normal(size=(80, 4, 3)), rng.normal(size=80)
    >>> result = evaluate(TensorRidgeClassifier(), X, 2 * X[:, 0, 0] + age > 0, covariates=age)
    >>> result.answer["better_than_covariates"]
    True
    """
    own_steps, seed, prefit = steps or Steps(), check_seed(random_state), isinstance(cv, str)
    count, repeats = check_permutations(n_permutations, 0), check_integer("repeats", repeats)
    check_option("exchange", exchange, EXCHANGES)
    if prefit:
        if cv != "prefit":
            raise ValueError(f"cv must be a number of folds, a splitter or 'prefit'; got {cv!r}.")
        check_is_fitted(estimator)
    columns = {"covariates": covariates, "sample_weight": sample_weight, "groups": groups, "offset": offset}
    with own_steps.noting_warnings():
        work = Work.of(Study.read(estimator, X, y, positive, prefit, **columns), seed, own_steps, prefit)
        plan = work.plan(cv, repeats)
    model = estimator if prefit else own_steps.model(work.study.fit_all)
    found = work.validate(plan, baseline) if prefit and plan else work.cross_validate(model, plan, baseline)
    if count:
        fixed = np.zeros((len(work.study.covariates), 0))
        if prefit and plan and found.held_out:
            fixed = np.zeros((len(fixed), found.held_out[1].shape[1]))
            fixed[plan.rows] = found.held_out[1]
        tested = partial(permute, work.study, plan or work.plan(USUAL_FOLDS, 1), exchange, seed)
        test = own_steps.permutations(partial(tested, fixed=fixed if prefit else None), count)
        found = replace(found, permutation_test=test)
    for message in own_steps.warnings if steps is None else ():
        warnings.warn(message, own_steps.categories[message], stacklevel=2)
    name = getattr(y, "name", None)
    return replace(found, target_name=name if isinstance(name, str) else None)


@dataclass(frozen=True)
class Work:
    """An evaluation under way."""

    twins: Twins
    given_groups: np.ndarray | None
    arrays: list[Samples]  # X, if it holds numbers
    seed: int
    steps: Steps
    prefit: bool = False

    @classmethod
    def of(cls, study: Study, seed: int, steps: Steps, prefit: bool = False) -> Self:
        arrays, watched = _arrays(study.X), None
        if len(arrays) > 1:  # subjects that lack an array are alike in it, so twins are sought in the fullest
            arrays.sort(key=lambda each: -len(present_rows(each)))
        if arrays:
            foreign = not isinstance(study.estimator, TensorEstimator)  # ours name wild samples themselves
            watched = study.survey(arrays[0], foreign, foreign or prefit).watched
        fresh = study if prefit else replace(study, estimator=seeded(study.estimator, seed))
        twins = keep_together(fresh, arrays[0] if arrays else None, None if prefit else watched)
        return cls(twins, study.groups, arrays, seed, steps, prefit)

    @property
    def study(self) -> Study:
        return self.twins.study

    def plan(self, cv: Any, repeats: int) -> Any:
        """The outer folds, or None if there are none."""
        if self.prefit:
            return Plan.of([Fold(1, 1, self.study.used, self.study.used)], self.study, self.seed)
        return None if np.isscalar(cv) and cv == 0 else outer_plan(self.study, cv, repeats, self.seed)

    def cross_validate(self, model: Any, plan: Plan | None, baseline: bool) -> Evaluation:
        study, target, name = self.study, self.study.target, type(final_step(self.study.estimator)).__name__
        if plan is None:
            rows = np.arange(len(study.covariates))
            with self.steps.noting_warnings("In the fitted values: "):
                table = self._table(rows, target.columns(*study.applied(model, rows, rows)))
            ours, flat = (Contender(each, skipped="task.folds=0") for each in (name, target.flat_name))
            return self._result(model, None, table, ours, flat)
        results = [self._fold(study, "fold", "outer", plan, fold) for fold in plan.folds]
        parts = [rivals.from_result(target, result, plan.pooled) for result in results]
        others = {}
        if study.covariates.size and not is_ours(study.estimator):  # it may learn any function of them
            shuffled = (
                self._fold(
                    rivals.with_shuffled_x(study, fold, self.seed), "shuffled", "shuffled X,", plan, fold
                )
                for fold in plan.folds
            )
            others["shuffled"] = [rivals.from_result(target, result, plan.pooled) for result in shuffled]
        places = [{"repeat": f.repeat, "fold": f.number, "held_out": len(f.test)} for f in plan.folds]
        found = self._compare(model, plan, parts, [each.get("fitted") for each in results], others, baseline)
        variants = []
        for name in results[0].get("variants", ()):
            own = (rivals.variant_of(target, a, name, b, plan.pooled) for a, b in zip(results, plan.folds))
            variants.append(Contender.held_out(name, target, plan, *_joined(own)))
        chosen = pd.DataFrame([place | result["chosen"] for place, result in zip(places, results)])
        return replace(found, folds=chosen, variants=variants)

    def validate(self, plan: Plan, baseline: bool) -> Evaluation:
        """The rivals without X are fitted to the very samples that score them, which favours them."""
        study, model = self.study, self.study.estimator
        with self.steps.noting_warnings():
            columns = study.target.columns(as_fitted(model, study.X, study.columns()), study.X)
        part = {name: values[plan.rows] for name, values in columns.items()}
        output = study.target.output(part)
        found = self._compare(model, plan, [(part, output)], [output], {}, baseline)
        table = self._table(np.arange(len(study.covariates)), columns)
        rest = found.predictions.drop(columns=[*table.columns, "repeat", "fold"], errors="ignore")
        return replace(found, predictions=table.join(rest.set_axis(np.sort(plan.rows))))

    def _key(self, kind: str, plan: Plan, fold: Fold, as_released: bool = True) -> str:
        """A step of an earlier release is read back only where this one would compute the same."""
        table = self.study.covariates
        same = as_released and not (plan.pooled or self.twins.joined)
        return f"{kind}-{fold.repeat}-{fold.number}" + "-v3" * (
            not same or with_average_levels(table, fold.train) is not table
        )

    def _fold(self, study: Study, kind: str, title: str, plan: Plan, fold: Fold) -> dict[str, Any]:
        fit = partial(rivals.fit_fold, study, fold, plan.pooled or bool(study.covariates.size))
        return self.steps.step(
            self._key(kind, plan, fold), f"{title} {plan.title(fold)}", fit, "In an outer fold: "
        )

    def _flat(self, plan: Plan, baseline: bool) -> list[rivals.Predicted] | str:
        """The flat ridge's predictions, or why there are none."""
        study, target = self.study, self.study.target
        if reason := flat_obstacle(self.arrays) if baseline else "task.baseline=false":
            return reason
        try:
            own = outer_plan(study, USUAL_FOLDS, 1, self.seed) if self.prefit else plan
        except ValueError:
            return "the new samples are too few to cross-validate it"
        parts = []
        for fold in own.folds:
            key = self._key("flat", own, fold, target.is_plain)
            fit = partial(rivals.fit_flat, study, self.arrays, fold)
            result = self.steps.step(key, f"baseline, {own.title(fold)}", fit, "In the flat ridge: ")
            pools = own.pooled or (self.prefit and target.strata is not None and target.kind != "numbers")
            parts.append(rivals.from_flat(target, result, pools))
        if not self.prefit:
            return parts
        (columns, output), order = _joined(parts), np.argsort(own.rows)
        return [({name: values[order] for name, values in columns.items()}, output[order])]

    def _compare(
        self,
        model: Any,
        plan: Plan,
        parts: list[rivals.Predicted],
        fitted: list[np.ndarray | None],
        others: dict[str, list[rivals.Predicted]],
        baseline: bool,
    ) -> Evaluation:
        study, target = self.study, self.study.target

        def scored(name: str, predicted: Iterable[rivals.Predicted]) -> Contender:
            return Contender.held_out(name, target, plan, *_joined(predicted))

        with self.steps.noting_warnings("With the covariates alone: "):
            plain = [rivals.without_x(study, fold, plan.pooled, own) for fold, own in zip(plan.folds, fitted)]
        names = [name for name in _CHECKS if any(name in each for each in plain)]
        others = {name: [each.get(name) or each["linear"] for each in plain] for name in names} | others
        checks = {name: scored(_CHECKS[name], predicted) for name, predicted in others.items()}
        chance, (columns, output) = [each["chance"] for each in plain], _joined(parts)
        table = self._table(plan.rows, columns | {"repeat": plan.repeats, "fold": plan.numbers})
        if plan.pooled and output.shape[1] == 1:
            table["centred_score"] = output[:, 0]
        flat = self._flat(plan, baseline)
        shown = {} if isinstance(flat, str) else {"baseline": flat}
        if checks:
            fair = [name for name in ("linear", "smooth") if name in checks]
            best = max(fair, key=lambda name: checks[name].scores.get(target.headline, -np.inf))
            shown["covariates_alone"] = others[best]
        elif target.offset is not None:
            shown["covariates_alone"] = chance
        for name, predicted in shown.items():
            table = table.assign(
                **{
                    name + key.removeprefix("prediction"): values
                    for key, values in _joined(predicted)[0].items()
                    if key.startswith("prediction")
                }
            )
        found = self._result(
            model,
            plan,
            table.sort_index(kind="stable").sort_values("repeat", kind="stable"),
            scored(type(final_step(study.estimator)).__name__, parts),
            Contender(target.flat_name, skipped=flat)
            if isinstance(flat, str)
            else scored(target.flat_name, flat),
        )
        alone = shown.get("covariates_alone")
        return replace(
            found,
            chance=scored("chance", chance),
            covariates_alone=scored("covariates alone", alone) if alone else None,
            checks=list(checks.values()),
            held_out=(columns, output),
        )

    def _table(self, rows: np.ndarray, columns: Columns) -> pd.DataFrame:
        """The model's `columns` for these rows, with what is known of each sample."""
        study = self.study
        first = {name: values for name, values in columns.items() if name.startswith("prediction")}
        table = {
            "sample": rows if study.ids is None else study.ids[rows],
            **first,
            **study.target.observed(rows),
        }
        if study.weighted:
            table["weight"] = study.target.weights[rows]
        if (groups := study.groups if self.given_groups is None else self.given_groups) is not None:
            table["group"] = groups[rows]
        return pd.DataFrame(table | columns, index=rows)

    def _result(
        self, model: Any, plan: Plan | None, table: pd.DataFrame, ours: Contender, flat: Contender
    ) -> Evaluation:
        last = final_step(model)
        share, excluded = float(getattr(last, "filled_share_", 0)), getattr(last, "excluded_", None)
        share = 0.0 if self.prefit else share
        tests = share and len(self.arrays) == 1
        missing = {
            "filled_share": share,
            "filled_with": last.imputer_.method if share else None,
            "never_there": 0 if excluded is None else int(excluded.sum()),
            "pattern_pvalue": gaps_pvalue(self.study, self.arrays[0], self.seed, self.steps)
            if tests
            else None,
        }
        return Evaluation(
            model,
            self.study,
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


def _joined(parts: Iterable[rivals.Predicted]) -> rivals.Predicted:
    columns, outputs = zip(*parts)
    return {key: np.concatenate([own[key] for own in columns]) for key in columns[0]}, np.concatenate(outputs)


def _arrays(X: Any) -> list[Samples]:
    try:
        return [as_samples(bare(each)) for each in (X.values() if isinstance(X, Mapping) else [X])]
    except (TypeError, ValueError):  # a pipeline may take text or sparse matrices
        return []
