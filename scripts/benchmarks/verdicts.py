"""How often `evaluate` makes a false claim and a true one, and how often its intervals cover."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tensorreg
from scripts.benchmarks import designs
from scripts.benchmarks.designs import DESIGNS, UNTUNED_DESIGNS, Design, Draw
from scripts.benchmarks.harness import Bench, part
from tensorreg.evaluation.scores import Contender
from tensorreg.inference.any_estimator import as_fitted
from tensorreg.inference.outer.folds import Fold, Plan
from tensorreg.inference.outer.studies import metadata_of, read_study

STUDIES = 200
STUDIES_WITH_EFFECT = 100
PERMUTATIONS = 199
MODERATE = 0.46  # the effect that permutations find in about 80% of the plain studies
CLEAR = 0.65
_FIRST_SEED = 10_000  # no rule was chosen on the studies from here on
_NEW_SAMPLES = 3000


def draw(design: Design, effect: float, number: int, n: int = 100) -> dict[str, Any]:
    seed = [_FIRST_SEED + number, *design.__name__.encode()]
    return design(Draw(np.random.default_rng(seed), effect, n))


def evaluated(data: dict[str, Any], **options: Any) -> tensorreg.Evaluation:
    with warnings.catch_warnings(action="ignore"):
        return tensorreg.evaluate(**data, **options, baseline=False)


def predicts(found: tensorreg.Evaluation) -> bool:
    """With covariates the claim about the model is "adds to the covariates", and else "beyond chance"."""
    return bool(
        found.answer["better_than_covariates" if found.study.covariates.count else "better_than_chance"]
    )


def claims(design: Design, effect: float, count: int) -> np.ndarray:
    """The shares of `count` studies with each of the two claims, and with a warning about the order."""
    found = (evaluated(draw(design, effect, number), random_state=number) for number in range(count))
    return np.mean(
        [[bool(each.answer["associated"]), predicts(each), each.claims.alike_in_order] for each in found], 0
    )


def _false_claims(bench: Bench, chosen: Sequence[Design]) -> None:
    # 5%, and what sampling error adds to it in all but one of 20 runs of so many designs.
    most = 100 * stats.binom.ppf(1 - 0.05 / len(chosen), STUDIES, 0.05) / STUDIES
    shares = []
    for design in chosen:
        associated, predicted, warned = 100 * claims(design, 0.0, STUDIES)
        title = design.__name__.replace("_", " ")
        bench.figure(f"{title}: association", associated, "%", at_most=most, note=f"(order: {warned:.1f}%)")
        bench.figure(f"{title}: the model", predicted, "%", at_most=most)
        shares.append([associated, predicted])
    for claim, share in zip(("association", "the model"), np.mean(shares, 0)):
        bench.figure(f"mean: {claim}", share, "%", at_most=5 + 196 * (0.0475 / STUDIES / len(chosen)) ** 0.5)


@part
def nulls(bench: Bench) -> None:
    """False claims in 200 null studies of each design on which the verdict was developed."""
    _false_claims(bench, DESIGNS)


@part
def untuned(bench: Bench) -> None:
    """The same on designs that played no part in that, and the power there at a clear effect."""
    _false_claims(bench, UNTUNED_DESIGNS)
    for design in UNTUNED_DESIGNS:
        associated, predicted, _ = 100 * claims(design, CLEAR, STUDIES_WITH_EFFECT // 2)
        note = f"(the model: {predicted:.0f}%)"
        bench.figure(f"{design.__name__.replace('_', ' ')}: power", associated, "%", note=note)


@part
def power(bench: Bench) -> None:
    """The power of both claims at a moderate effect, beside that of 199 permutations of the same model."""
    for design in (designs.plain, designs.plain_age, designs.age_curve, designs.sorted_by_class):
        effect = CLEAR if design is designs.sorted_by_class else MODERATE
        made = []
        for number in range(STUDIES_WITH_EFFECT):
            data = draw(design, effect, number)
            found = evaluated(data, random_state=number)
            tested = evaluated(data, random_state=number, n_permutations=PERMUTATIONS)
            made.append([found.answer["associated"], predicts(found), tested.answer["pvalue"] <= 0.05])
        associated, predicted, permuted = 100 * np.mean(made, 0)
        title = design.__name__.replace("_", " ")
        bench.figure(f"{title}: association", associated, "%", at_least=permuted, note="(the permutations')")
        bench.figure(f"{title}: the model", predicted, "%", at_least=55)


@part
def seeds(bench: Bench) -> None:
    """The pairs of five seeds that disagree on the claim about the model, in 40 studies of a clear effect."""
    for design in (designs.plain, designs.plain_age):
        pairs = []
        for number in range(40):
            made = [predicts(evaluated(draw(design, CLEAR, number), random_state=seed)) for seed in range(5)]
            pairs += [first != second for first, second in combinations(made, 2)]
        bench.figure(design.__name__.replace("_", " "), 100 * np.mean(pairs), "%", at_most=10)


def _scores_on(model: Any, data: dict[str, Any]) -> dict[str, float]:
    """Those of an external validation, without the time that its rivals and tests take."""
    study = read_study(model, fitted=True, **data)
    outcome = study.outcome
    with warnings.catch_warnings(action="ignore"):
        columns = outcome.columns(as_fitted(model, study.X, metadata_of(study).for_model), study.X)
    plan = Plan([Fold(1, 1, np.arange(0), np.arange(study.n))], np.zeros(study.n, int), 0.0, False)
    return Contender.held_out("", outcome, plan, columns, outcome.output(columns)).scores


def covered(design: Design, effect: float, number: int) -> dict[str, bool]:
    """For each score of 100 samples, whether its interval holds the model's score on 3,000 new ones."""
    data = draw(design, effect, number, 100 + _NEW_SAMPLES)
    estimator = data.pop("estimator")
    old, new = (
        {key: each.iloc[rows] if hasattr(each, "iloc") else each[rows] for key, each in data.items()}
        for rows in (slice(100), slice(100, None))
    )
    found = evaluated({"estimator": estimator, **old}, random_state=number)
    truth = _scores_on(found.model, new)
    return {
        name: low <= truth[name] <= high for name, (low, high) in found.intervals.items() if name in truth
    }


@part
def coverage(bench: Bench) -> None:
    """The coverage of the 95% intervals, in 30 studies each of no effect, a moderate and a strong one."""
    chosen = [designs.plain, designs.plain_age, designs.balanced_weights, designs.rare_classes]
    chosen += [designs.repeated_ids, designs.survival_with_age, designs.exposure, designs.wide_samples]
    tables = []
    for design in chosen:
        effects = np.repeat([0, MODERATE, 1.0], 30)
        table = pd.DataFrame([covered(design, effect, number) for number, effect in enumerate(effects, 1000)])
        headline = next(name for name in ("deviance_explained", "r2", "auc", "concordance") if name in table)
        bench.figure(design.__name__.replace("_", " "), 100 * table[headline].mean(), "%")
        tables.append(table.assign(headline=table[headline]))
    for name, share in pd.concat(tables).astype(float).mean().items():
        most = 97 if name == "headline" else None
        bench.figure(f"all designs: {name}", 100 * share, "%", at_least=90, at_most=most)


@part
def entries(bench: Bench) -> None:
    """The family-wise error of entry_test in 1,000 null studies of confounded and of grouped designs."""
    chosen = [designs.plain, designs.age_curve, designs.age_wave_in_classes]
    chosen += [designs.held_out_sites, designs.one_patient_out, designs.survival_with_age]
    for design in chosen:
        found = []
        for seed in range(1000):
            data = design(Draw(np.random.default_rng(seed), 0.0))
            data = {key: each for key, each in data.items() if key not in ("estimator", "cv")}
            test = tensorreg.entry_test(**data, n_permutations=99, random_state=seed)
            found.append(test.pvalues.min() <= 0.05)
        bench.figure(design.__name__.replace("_", " "), 100 * np.mean(found), "%", at_most=6.4)
