"""A paragraph on what was done, for its user to adapt for a paper."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import tensorreg
from tensorreg.estimator.base import TensorEstimator, choices, final_step
from tensorreg.evaluation.claims.association import FLIPS
from tensorreg.evaluation.claims.testing import Claims
from tensorreg.evaluation.result import Evaluation
from tensorreg.labels.labels import bare, read_mode_labels
from tensorreg.outcomes.scores import score_called
from tensorreg.report.reading import Reading, is_summarised
from tensorreg.report.words import joined

# Arguments that say how a fit is carried out, or that have a sentence of their own.
_UNSAID = {"device", "verbose", "random_state", "warm_start", "family", "link", "class_weight", "missing"}


def methods_paragraph(found: Evaluation, reading: Reading) -> str:
    model, X = final_step(found.model), found.study.X
    arrays = X if isinstance(X, Mapping) else {"": X}
    sizes = joined(f"{name} of size {sample_size(each)}".strip() for name, each in arrays.items())
    verb = "validated" if found.prefit else "fitted"
    opening = (
        f"We {verb} {getattr(model, '_method', f'a {type(model).__name__}')} "
        f"{'on' if found.prefit else 'to'} "
        f"{found.study.n:,} {'new ' * found.prefit}samples "
        f"{'with ' * (len(arrays) > 1)}{sizes} "
        f"to predict {found.target_name or 'the target'}, with {software(model)}."
    )
    parts = [opening, *preparation(found.model), *_inputs(found, model), *choice(model)]
    return " ".join([*parts, *_scoring(found), *_evidence(found, reading)])


def software(model: object) -> str:
    own = f"{type(model).__name__} of " * isinstance(model, TensorEstimator)
    return f"{own}tensorreg {tensorreg.__version__}"


def sample_size(X: Any) -> str:
    shape = np.shape(bare(X))[1:]
    names = read_mode_labels(X, len(shape))[0] if shape else None
    return " × ".join(map(str, shape)) + (f" ({' × '.join(names)})" if names and names[0] != "mode 1" else "")


def preparation(fitted: Any) -> Iterator[str]:
    """What was done to X before the model saw it, and the settings that are not its defaults."""
    model = final_step(fitted)
    if space := getattr(model, "space_", None):
        if space["mask"] is not None:
            yield "Voxels outside a mask were set to zero."
        if max(space["downsample"]) > 1:
            grid, blocks = (" × ".join(map(str, space[key])) for key in ("shape", "downsample"))
            yield f"The images, of {grid}, were downsampled by averaging blocks of {blocks}."
    if steps := [" ".join(repr(step).split()) for _, step in getattr(fitted, "steps", [])[:-1]]:
        yield f"The samples first passed through {joined(steps)}, fitted to the training samples only."
    if isinstance(model, TensorEstimator):
        defaults = type(model)().get_params(deep=False)
        changed = [
            f"{name}={value!r}" if len(repr(value)) < 60 else f"{name} as given"
            for name, value in model.get_params(deep=False).items()
            if name not in _UNSAID and not _same(value, defaults[name])
        ]
        if changed:
            yield f"Its settings were the defaults but for {joined(changed)}."


def _same(value: Any, default: Any) -> bool:
    """As a config gives it: a list for a tuple, or 1.0 for 1."""
    plain = isinstance(value, str | int | float | list | tuple | None)
    return plain and np.array_equal(np.array(value, object), np.array(default, object))


def _inputs(found: Evaluation, model: Any) -> Iterator[str]:
    study, outcome = found.study, found.study.outcome
    family, link = getattr(outcome, "family", "gaussian"), getattr(outcome, "link", "auto")
    if outcome.method and isinstance(model, TensorEstimator):
        yield outcome.method
    if family != "gaussian":
        yield f"The response's family was {family.replace('_', ' ')}."
    if link != "auto":
        yield f"The link was {link.replace('_', ' ')}."
    if outcome.offset is not None:
        yield "The linear predictor had a fixed offset."
    if study.covariates.count:
        names = f" ({', '.join(study.covariates.titles)})" if study.covariates.titles else ""
        role = "were not penalised" if isinstance(model, TensorEstimator) else "were further features"
        yield f"The covariates{names} {role}."
    if study.covariates.gaps is not None:
        yield (
            "Missing covariates were filled with the mean of each fold's training samples, and the tests "
            "used only the samples that lacked none."
        )
    if study.weighted:
        yield "Fits and scores used the samples' weights."
    if (balance := getattr(outcome, "class_weight", None)) is not None:
        yield f"In every fit the classes were weighted ({balance})."
    if count := found.missing["never_there"]:
        yield f"The {count:,} entries that no sample had were left out."
    if share := found.missing["filled_share"]:
        yield (
            f"Missing values ({100 * share:.3g}% of the entries) were filled with "
            f"{found.missing['filled_with']}; each fit learnt its filling from its own training samples."
        )


def choice(model: Any) -> Iterator[str]:
    """What the model chose for itself."""
    fitted = getattr(model, "__dict__", {})
    found = []
    if parts := [f"{share:.0%} {name}" for name, share in fitted.get("blend_", {}).items() if share]:
        found.append(f"the blend was {joined(parts)}")
    if priors := fitted.get("priors_"):
        names = model.mode_names_ or [f"mode {place}" for place in range(1, len(priors) + 1)]
        found.append(f"the ridge's prior was {'; '.join(f'{a} along {b}' for a, b in zip(priors, names))}")
    if found:
        yield f"On all its training samples, {', and '.join(found)}."
    if is_summarised(model):
        share = f"{model.summary_fidelity_:.0%}"
        yield f"A summary of rank {model.rank_} reproduced {share} of the variance of the predictions."
    elif not found and (chosen := choices(model)):
        values = [f"{name} {value:.3g}" for name, value in chosen.items() if not isinstance(value, list)]
        criterion = {"bic": "BIC", "aic": "AIC"}.get(model.get_params().get("criterion"), "cross-validation")
        tuned = f"Tuned by {criterion} on" if fitted.get("cv_results_") else "Fitted to"
        yield f"{tuned} all its training samples, the model had {', '.join(values)}."


def _scoring(found: Evaluation) -> Iterator[str]:
    plan, study, outcome = found.plan, found.study, found.study.outcome
    if plan is None:
        return
    if found.prefit:
        yield "The model was not refitted."
    else:
        last = plan.folds[-1]
        is_shuffled = plan.counted and study.positions is None
        drawn = (
            ", with folds drawn at random"
            if is_shuffled
            else ", with unbroken stretches held out and a gap on each side"
        )
        yield (
            f"Performance was estimated by nested {last.number}-fold cross-validation"
            + (drawn if plan.counted else ", on the folds given")
            + f", repeated {last.repeat} times" * (last.repeat > 1)
            + ", stratified by outcome" * (is_shuffled and outcome.strata is not None)
            + ", with each group kept in one fold" * (study.groups is not None)
            + "; all tuning used the training folds only."
        )
        if found.twins_joined:
            yield "Samples that were copies of each other, or shared an id, counted as one group."
        if study.groups is not None and study.covariates.count:
            yield "A level of a covariate that a training fold lacked was scored as the average level."
        if outcome.headline in ("auc", "concordance"):
            pooled = "all held-out samples, after centring each fold's scores on its training samples"
            pairs = pooled if plan.pooled else "the pairs of samples within each fold"
            yield f"The {score_called(outcome.headline).called} was taken over {pairs}."
        else:
            yield "Scores were taken over the held-out predictions of all folds together."
    if outcome.headline == "auc" and len(getattr(outcome, "classes", ())) > 2:
        yield "The AUC is the mean of each class against the rest."
    rivals = [f"a {found.baseline.name} on the vectorised samples"] if found.baseline.scores else []
    rivals += [
        "regressions on the covariates alone, with splines and interactions where BIC chose them"
    ] * bool(found.checks)
    yield f"On the same samples we compared it with {joined([*rivals, 'chance'])}, by paired differences."
    if found.claims is None:
        yield "Their 95% intervals are the corrected t intervals of Nadeau and Bengio (2003)."
        return
    blocks = "stretches" if study.positions is not None else "samples" if study.groups is None else "groups"
    doubled = ", with the variance up to doubled for the overlap of the training sets" if plan.overlap else ""
    yield f"The 95% intervals come from a jackknife over blocks of {blocks}{doubled}."
    yield from _claims(found, found.claims)


def _claims(found: Evaluation, claims: Claims) -> Iterator[str]:
    study = found.study
    freed = ["splines, products and smooth surfaces of the covariates"] if study.covariates.count else []
    freed += ["the groups' levels"] if claims.within_groups else []
    is_ordered = study.positions is not None or claims.alike_in_order
    freed += ["slow trends along the order of the samples"] if is_ordered else []
    units = "samples" if study.groups is None or claims.within_groups else "whole groups"
    units = "stretches" if is_ordered else units
    if claims.association_pvalue is not None:
        yield (
            "Association of X with the outcome was tested by the most extreme of several kernel quadratic "
            f"forms, against {FLIPS} random sign flips of the residuals of {units}."
        )
    yield "The held-out predictions were tested by their covariance with the outcome's residuals."
    if freed:
        yield f"These tests were adjusted for {joined(freed)}."


def _evidence(found: Evaluation, reading: Reading) -> Iterator[str]:
    if (test := found.permutation_test) is not None:
        refits = "" if found.prefit else ", each of which repeated the tuning on the same folds"
        yield (
            f"The p-value comes from {len(test.null_scores):,} permutations{refits}, with the "
            f"{score_called(found.study.outcome.headline).called} as the statistic: {test.scheme}."
        )
    if reading.along is not None:
        yield reading.along.methods
    if reading.intervals is not None:
        count = reading.resamples or len(reading.intervals.resampled_weights)
        yield f"The weights' intervals come from {count:,} bootstrap refits at the chosen rank and penalties."
    if (stable := reading.stability) is not None:
        yield (
            f"Stable entries were found by stability selection on {stable.n_subsamples} half-samples "
            f"(Meinshausen and Bühlmann 2010; Shah and Samworth 2013), with at most {stable.bound:.2g} "
            "false ones expected."
        )
    if reading.entries is not None:
        yield reading.entries.describe()
    if isinstance(final_step(found.model), TensorEstimator):
        yield "The weights were interpreted beside their activation pattern (Haufe et al. 2014)."
