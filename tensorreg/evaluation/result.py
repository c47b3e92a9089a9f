"""The result of `evaluate`."""

import os
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from tensorreg import report as reports
from tensorreg.estimator.base import TensorEstimator, choices, covariate_count, final_step

# The report lies above this layer. Its package imports each name when that is first used.
from tensorreg.evaluation.comparison import Pairing
from tensorreg.evaluation.findings import Findings
from tensorreg.evaluation.scores import score_lines
from tensorreg.evaluation.sites import scores_by_site
from tensorreg.evaluation.verdict.answer import find_answer
from tensorreg.inference.any_estimator import Estimator, last_step
from tensorreg.inference.outer.studies import metadata_of
from tensorreg.outcomes.classes import Classes
from tensorreg.study.matching import Data

if TYPE_CHECKING:
    from tensorreg.evaluation.along_result import AlongEvaluation
    from tensorreg.inference import BootstrapResult, StabilityResult


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Findings):
    """How well a model predicts samples that it did not see, beside its rivals. `evaluate` makes it.

    It prints as the verdict with a table of scores, and a notebook shows it as the report.

    Attributes
    ----------
    answer : dict
        The `verdict` in a sentence, the `text` that supports it, and its figures: `score_name`, `score`, the
        rivals' scores, `versus_chance`, `versus_covariates` and `versus_baseline` (each a `difference` with
        `lower` and `upper`), `better_than_chance`, `better_than_covariates` and the permutations' `pvalue`.
        Those are about this model. `associated` and `association_pvalue` say whether X goes with y at all,
        given the covariates.
    scores, standard_errors : dict
        The held-out scores by name, such as "auc" or "r2".
    intervals : dict
        A 95% interval for each score, as `(low, high)`.
    predictions : DataFrame
        A row for each held-out prediction, with the sample, what was observed, the repeat and the fold.
    model : estimator
        Fitted to all the samples.
    baseline, chance, covariates_alone : Contender or None
        The rivals, each with `name`, `scores`, `standard_errors`, `intervals` and, if it was not fitted,
        `skipped`.
    folds : DataFrame or None
        What each outer fold chose.
    by_group : DataFrame
        The scores within each site: each large group, and each level of a categorical covariate.
        Columns such as `auc_lower` and `auc_upper` hold their 95% intervals.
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

    @cached_property
    def answer(self) -> dict[str, Any]:
        return find_answer(self)

    @property
    def methods(self) -> str:
        return reports.methods_paragraph(self, reports.Reading())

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
        if last.repeat > 1:
            method += f", repeated {last.repeat} times"
        if self.study.positions is not None and self.plan.counted:
            method += " of unbroken stretches"
        if self.study.groups is not None:
            method += ", with each group in one fold"
        return f"Held-out scores by {method}; tuning saw only the training folds."

    @cached_property
    def by_group(self) -> pd.DataFrame:
        return scores_by_site(self)

    def last_step(self) -> tuple[Estimator, Data, dict[str, Data]]:
        """The estimator that the model ends in, X as it reaches that, and its covariates and weights."""
        given = metadata_of(self.study).for_model
        model, X = last_step(self.model, self.study.X, given)
        has_covariates = not isinstance(model, TensorEstimator) or covariate_count(model)
        covariates = given.get("covariates") if has_covariates else None
        return model, X, {"covariates": covariates, "sample_weight": given.get("sample_weight")}

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, under the keys that the runner's `metrics.json` has."""
        model = final_step(self.model)
        test = self.permutation_test
        record = {
            "answer": self.answer,
            "scores": self.scores,
            "standard_errors": self.standard_errors,
            "intervals": self.intervals,
            "baseline": self.baseline.to_json(),
            "protocol": self.protocol,
            "chosen": choices(model),
            "grid_edges": dict(getattr(model, "grid_edges_", {})),
            "converged": bool(getattr(model, "converged_", True)),
            "missing": self.missing,
        }
        if self.study.outcome.headline in self.scores:
            record["pairing"] = asdict(Pairing.of(self))
        outcome = self.study.outcome
        if isinstance(outcome, Classes) and outcome.kind == "classes" and outcome.is_binary:
            record["positive"] = outcome.classes.tolist()[outcome.positive]
        if self.covariates_alone:
            record["covariates_alone"] = self.covariates_alone.to_json()
        if self.variants:
            record["variants"] = [
                variant.to_json() | {"lead": asdict(lead)} for variant, lead in self.versus_variants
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
        underlay: Any = None,
        figures: str | os.PathLike[str] | None = None,
        figure_format: str = "svg",
        along: "AlongEvaluation | None" = None,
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
        underlay : nibabel image, optional
            For scans, the anatomy to draw the maps on.
        figures : str or path, optional
            A folder that gets each figure as a file of its own.
        figure_format : "svg" or "pdf"
            That of those files.
        along : AlongEvaluation, optional
            What `evaluate_along` gave for these data, to show in which windows X predicts.
        """
        shown = reports.Reading(intervals=intervals, stability=stability, entries=entries, underlay=underlay)
        networks = None if entries is None else entries.networks
        self.page(replace(shown, networks=networks, along=along)).write(path, figures, figure_format)

    def page(self, reading: "reports.Reading") -> "reports.Page":
        return reports.supervised_page(self, reading)

    def _repr_html_(self) -> str:
        return self.page(reports.Reading())._repr_html_()

    def __repr__(self) -> str:
        return "\n".join(
            [self.protocol, score_lines(*self.contenders), self.answer["verdict"], *self.answer["text"]]
        )
