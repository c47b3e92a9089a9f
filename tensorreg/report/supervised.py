"""The report of an evaluation."""

from collections.abc import Mapping

import numpy as np

from tensorreg.estimator.base import TensorEstimator, final_step
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.evaluation.result import Evaluation
from tensorreg.inference.activation import Seen
from tensorreg.labels.labels import bare, read_mode_labels
from tensorreg.outcomes.choose import readout_of, without_samples
from tensorreg.outcomes.classes import Classes
from tensorreg.report.along.section import along_section
from tensorreg.report.common import answer_section, methods_section, mode_facts, run_section, warnings_section
from tensorreg.report.ensemble import ensemble_sections
from tensorreg.report.entries.section import entries_section
from tensorreg.report.linear import LinearReport
from tensorreg.report.methods import methods_paragraph, sample_size
from tensorreg.report.page import Block, Facts, Page, Section, Text
from tensorreg.report.performance import scores_section
from tensorreg.report.reading import Reading, is_summarised
from tensorreg.report.tuning import tuning_section
from tensorreg.report.words import listed


def supervised_page(found: Evaluation, reading: Reading) -> Page:
    reading = reading.facing(found.study.outcome)
    model, answer, X = final_step(found.model), found.answer, found.study.X
    doubt = False in (answer["better_than_chance"], answer["better_than_covariates"]) or found.near_twins > 0
    doubt = doubt or (found.claims is not None and found.claims.leaks_by_order)
    sizes = "; ".join(map(sample_size, X.values() if isinstance(X, Mapping) else [X]))
    subtitle = f"{found.study.n:,} samples of {sizes}"
    return Page(
        model._title if isinstance(model, TensorEstimator) else type(model).__name__,
        f"{reading.source} · {subtitle}" if reading.source else subtitle,
        [
            answer_section(answer["verdict"], answer["text"], doubt),
            warnings_section(found.warnings),
            scores_section(found),
            along_section(reading.along),
            *_model_sections(found, reading, doubt),
            entries_section(found.study, reading, found.study.outcome.rises(found.target_name)),
            Section("Data", [Facts(_data_facts(found, reading))]),
            methods_section(methods_paragraph(found, reading)),
            run_section(reading.record),
        ],
    )


def _model_sections(found: Evaluation, reading: Reading, doubt: bool) -> list[Section | None]:
    model, X, given = found.last_step()
    if not isinstance(model, TensorEstimator) or len(found.study.used) <= 1 + found.study.covariates.count:
        return []
    if not isinstance(model, SupervisedModel):
        return list(ensemble_sections(found, reading, _signs(found, model)))
    linear = LinearReport(Seen.of(reading.shown(model), X, **given), reading, _signs(found, model))
    blocks: list[Block] = [Text("Given the answer above, what follows may be noise.")] * (
        doubt and bool(model.coef_.any())
    )
    blocks += [*linear.maps(), *([] if found.prefit else linear.stable_entries())]
    names = model.covariate_names_  # at a new site, the study's levels are not those of the fit
    blocks += linear.covariates(found.study.covariates.titles if names is None else list(map(str, names)))
    rest = [linear.components(), tuning_section(model, found.folds, linear.facts())]
    return [Section("What the model uses", blocks), *(rest[::-1] if is_summarised(model) else rest)]


def _signs(found: Evaluation, model: TensorEstimator) -> str:
    outcome = found.study.outcome
    # New samples may have classes that the model lacks.
    if outcome.has_labels and len(getattr(outcome, "classes", ())) > 2:
        outcome = without_samples(readout_of(model))
    return f"red goes with {outcome.rises(found.target_name)}."


def _data_facts(found: Evaluation, reading: Reading) -> dict[str, str]:
    study, missing = found.study, found.missing
    facts = ({"Source": reading.source} if reading.source else {}) | {"Samples": f"{study.n:,}"}
    for array, X in study.X.items() if isinstance(study.X, Mapping) else [("", study.X)]:
        shape = np.shape(bare(X))[1:]
        names, labels = read_mode_labels(X, len(shape)) if shape else (None, None)
        modes = mode_facts(
            names or [f"mode {at + 1}" for at in range(len(shape))], shape, labels or [None] * len(shape)
        )
        facts |= {f"{array} {key}".strip(): value for key, value in modes.items()}
    facts["Target"] = (f"{found.target_name}: " if found.target_name else "") + study.outcome.describe()
    if isinstance(study.outcome, Classes) and study.outcome.kind == "classes" and study.outcome.is_binary:
        facts["Positive class"] = str(study.outcome.classes[study.outcome.positive])
    if kind := (reading.record or {}).get("target_kind"):
        facts["Kind of model"] = kind
    if share := missing["filled_share"]:
        facts["Gaps"] = (
            f"{100 * share:.3g}% of the entries were missing, and were filled with {missing['filled_with']}."
        )
        if (pvalue := missing["pattern_pvalue"]) is not None:
            facts["Gaps"] += (
                f" A test of whether their pattern says something of the target gives p = {pvalue:.2g}."
            )
    if count := missing["never_there"]:
        facts["Never there"] = f"{count:,} entries have no value in any sample, and were left out."
    if study.covariates.count:
        facts["Covariates"] = listed(study.covariates.titles or ()) or str(study.covariates.count)
    if study.groups is not None:
        facts["Groups"] = f"{study.units.max() + 1:,}" + ", each kept within one fold" * (not found.prefit)
    return facts | ({"Credit": reading.credit} if reading.credit else {})
