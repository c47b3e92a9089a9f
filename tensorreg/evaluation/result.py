"""The result of `evaluate`."""

import os
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tensorreg.estimator.base import TensorEstimator, choices, covariate_count, final_step
from tensorreg.evaluation.answer import find_answer
from tensorreg.evaluation.folds import Fold, Plan
from tensorreg.evaluation.scores import Contender, Lead, paired_lead, score_lines
from tensorreg.inference.covariates import factors
from tensorreg.inference.permutation import PermutationResult
from tensorreg.inference.study import Study
from tensorreg.report.methods import methods_paragraph
from tensorreg.report.reading import Reading
from tensorreg.targets.base import Columns

if TYPE_CHECKING:
    from tensorreg.inference import BootstrapResult, StabilityResult
    from tensorreg.report.page import Page

_MOST_SITES, _FEWEST_IN_A_SITE = 40, 5


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """How well a model predicts samples that it did not see, beside its rivals. `evaluate` makes it.

    It prints as the verdict with a table of scores, and a notebook shows it as the report.

    Attributes
    ----------
    answer : dict
        The `verdict` in a sentence, the `text` that supports it, and its figures: `score_name`, `score`, the
        rivals' scores, `versus_chance`, `versus_covariates` and `versus_baseline` (each a `difference` with
        `lower` and `upper`), `better_than_chance`, `better_than_covariates` and `pvalue`.
    scores, standard_errors : dict
        The held-out scores by name, such as "auc" or "r2".
    predictions : DataFrame
        A row for each held-out prediction, with the sample, what was observed, the repeat and the fold.
    model : estimator
        Fitted to all the samples.
    baseline, chance, covariates_alone : Contender or None
        The rivals, each with `name`, `scores`, `standard_errors` and, if it was not fitted, `skipped`.
    folds : DataFrame or None
        What each outer fold chose.
    by_group : DataFrame
        The scores within each site: each large group, and each level of a categorical covariate.
    permutation_test : PermutationResult or None
        The test of the headline score.
    methods : str
        A paragraph on what was done, to adapt for a paper.
    warnings : list of str
        Everything that was warned of.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidge, evaluate
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> result = evaluate(TensorRidge(), X, X[:, 0, 0] + X[:, 1, 0])
    >>> result.answer["verdict"]
    'The model predicts the target beyond chance.'
    >>> result.report("report.html")
    """

    model: Any
    study: Study
    plan: Plan | None  # None if nothing was held out
    predictions: pd.DataFrame
    ours: Contender
    baseline: Contender
    missing: dict[str, Any]
    warnings: list[str]
    chance: Contender | None = None
    covariates_alone: Contender | None = None
    checks: list[Contender] = field(default_factory=list)  # every rival that uses the covariates
    variants: list[Contender] = field(default_factory=list)  # reduced forms of the model itself
    held_out: tuple[Columns, np.ndarray] | None = None  # in the plan's order
    folds: pd.DataFrame | None = None
    permutation_test: PermutationResult | None = None
    prefit: bool = False
    twins_joined: bool = False
    near_twins: int = 0
    target_name: str | None = None

    @property
    def scores(self) -> dict[str, float]:
        return self.ours.scores

    @property
    def standard_errors(self) -> dict[str, float]:
        return self.ours.standard_errors

    @property
    def contenders(self) -> list[Contender]:
        """The columns of the table of scores."""
        return [self.ours, self.baseline, *filter(None, [self.covariates_alone])]

    @property
    def versus_variants(self) -> list[tuple[Contender, Lead]]:
        """Each reduced form of the model, such as an ensemble's linear part, and the model's lead over it."""
        name, overlap = self.study.target.headline, self.plan.overlap if self.plan else 0
        return [(own, lead) for own in self.variants if (lead := paired_lead(self.ours, own, name, overlap))]

    @cached_property
    def answer(self) -> dict[str, Any]:
        return find_answer(self)

    @property
    def methods(self) -> str:
        return methods_paragraph(self, Reading())

    @property
    def protocol(self) -> str:
        """How the scores were obtained, in a sentence."""
        if self.plan is None:
            return (
                "Nothing was held out (task.folds=0), so the predictions are fitted values and "
                "are not scored."
            )
        if self.prefit:
            return "Scores of the fitted model on new samples; its rivals were fitted to those samples."
        last = self.plan.folds[-1]
        method = f"{last.number}-fold cross-validation" if last.number > 1 else "a split into two parts"
        method += f", repeated {last.repeat} times" * (last.repeat > 1)
        method += ", with each group in one fold" * (self.study.groups is not None)
        return f"Held-out scores by {method}; tuning saw only the training folds."

    @cached_property
    def by_group(self) -> pd.DataFrame:
        plan, rows = self.plan, list[dict[str, Any]]()
        if plan is None or self.held_out is None:
            return pd.DataFrame()
        (columns, output), first = self.held_out, plan.repeats == 1
        for name, members in self._sites().items():
            if (own := first & members[plan.rows]).sum() >= _FEWEST_IN_A_SITE:
                parts = [own & (plan.numbers == number) for number in np.unique(plan.numbers[own])]
                order = np.concatenate([np.flatnonzero(part) for part in parts])
                folds = [Fold(1, at, plan.rows[:0], plan.rows[part]) for at, part in enumerate(parts, 1)]
                pooled = plan.pooled or self.study.target.needs_pooling(plan.rows[own], plan.numbers[own])
                within, kept = Plan(folds, 0 * order, 0, pooled), {k: v[order] for k, v in columns.items()}
                scored = Contender.held_out("", self.study.target, within, kept, output[order])
                rows.append({"group": name, "samples": len(order), **scored.scores})
        return pd.DataFrame(rows)

    def _sites(self) -> dict[str, np.ndarray]:
        study, sites = self.study, dict[str, np.ndarray]()
        if study.groups is not None and not self.twins_joined and 1 < study.units.max() + 1 <= _MOST_SITES:
            sites = {str(name): study.groups == name for name in np.unique(study.groups)}
        names = study.covariate_names or [f"covariate {at}" for at in range(study.covariates.shape[1])]
        for columns in (own for own in factors(study.covariates) if len(own) < _MOST_SITES):
            levels = {
                names[at] + "=1" * ("=" not in names[at]): study.covariates[:, at] > 0 for at in columns
            }
            factor, coded, _ = names[columns[0]].partition("=")
            first = next(iter(study.levels.get(factor, ["(first level)" if coded else "0"])))
            for name, members in {
                f"{factor}={first}": ~study.covariates[:, columns].any(1),
                **levels,
            }.items():
                if not any(np.array_equal(members, known) for known in sites.values()):
                    sites[name] = np.asarray(members)
        return sites

    def last_step(self) -> tuple[Any, Any, dict[str, Any]]:
        """The estimator that the model ends in, X as it reaches that, and its covariates and weights."""
        model, X, given = self.model, self.study.X, self.study.columns()
        while final_step(model) is not model:
            if hasattr(model, "steps"):
                X, model = model[:-1].transform(X) if len(model) > 1 else X, model[-1]
            else:
                model = model.best_estimator_
        if isinstance(model, TensorEstimator) and not covariate_count(model):
            given.pop("covariates", None)
        return model, X, {name: given.get(name) for name in ("covariates", "sample_weight")}

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, under the keys that the runner's `metrics.json` has."""
        model, test = final_step(self.model), self.permutation_test
        record = {
            "answer": self.answer,
            "scores": self.scores,
            "standard_errors": self.standard_errors,
            "baseline": self.baseline.to_json(),
            "protocol": self.protocol,
            "chosen": choices(model),
            "grid_edges": dict(getattr(model, "grid_edges_", {})),
            "converged": bool(getattr(model, "converged_", True)),
            "missing": self.missing,
        }
        if self.covariates_alone:
            record["covariates_alone"] = self.covariates_alone.to_json()
        if self.variants:
            record["variants"] = [
                own.to_json() | {"lead": asdict(lead)} for own, lead in self.versus_variants
            ]
        if test is not None:
            record["permutation_test"] = {
                "pvalue": float(test.pvalue),
                "n_permutations": len(test.null_scores),
                **{key: getattr(test, key) for key in ("score", "scoring", "scheme")},
            }
        fitted = getattr(model, "__dict__", {})
        return record | {
            key: fitted[f"{key}_"] for key in ("priors", "summary_fidelity", "blend") if f"{key}_" in fitted
        }

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        intervals: "BootstrapResult | None" = None,
        stability: "StabilityResult | None" = None,
        entries: Any = None,
    ) -> None:
        """Write the report as one HTML file, which needs no network and no script.

        Parameters
        ----------
        path : str or path
            The file to write.
        intervals : BootstrapResult, optional
            What `bootstrap` gave for `model`, to draw intervals on the components.
        stability : StabilityResult, optional
            What `stability_selection` gave for `model`, to mark the stable entries.
        entries : EntryTest, optional
            What `entry_test` gave for these data, to mark the entries that go with the target.
        """
        self.page(Reading(intervals=intervals, stability=stability, entries=entries)).write(path)

    def page(self, reading: Reading) -> "Page":
        from tensorreg.report.supervised import supervised_page  # matplotlib is slow to import

        return supervised_page(self, reading)

    def _repr_html_(self) -> str:
        return self.page(Reading())._repr_html_()

    def __repr__(self) -> str:
        return "\n".join(
            [self.protocol, score_lines(*self.contenders), self.answer["verdict"], *self.answer["text"]]
        )
