"""What an evaluation found, in plain words and as the same figures."""

from dataclasses import asdict
from typing import Any

from tensorreg.evaluation.claims.residuals import FEW_GROUPS
from tensorreg.evaluation.findings import Findings
from tensorreg.evaluation.verdict.decision import LEVEL, Decision
from tensorreg.outcomes.scores import score_called


def find_answer(found: Findings) -> dict[str, Any]:
    """The `verdict`, the `text` that supports it, and the figures in that text."""
    decision = Decision(found)
    test = found.permutation_test
    name = found.study.outcome.headline
    text = _scores(found, decision) if name in found.scores else []
    text += [*_association(found, decision), *_prediction(found, decision), *_remarks(found)]
    return {
        "verdict": _verdict(found, decision),
        "text": text,
        "score_name": name,
        "score": found.scores.get(name),
        **{f"{key}_score": rival and rival.scores.get(name) for key, rival in decision.rivals.items()},
        **{f"versus_{key}": lead and asdict(lead) for key, lead in decision.leads.items()},
        "better_than_chance": decision.beats_chance,
        "better_than_covariates": decision.beats_covariates,
        "pvalue": None if test is None else test.pvalue,
        "associated": decision.associated,
        "association_pvalue": decision.claims.association_pvalue,
    }


def _verdict(found: Findings, decision: Decision) -> str:
    if found.plan is None:
        return "Nothing was held out, so this run does not say how well the model predicts."
    if decision.beats_chance is None:
        return "The held-out predictions could not be scored."
    verdict = _claim(found.target_name or "the target", decision)
    if not (decision.beats_chance or decision.associated):
        return verdict
    if found.near_twins:
        first = verdict[0] if verdict.startswith("X") else verdict[0].lower()
        verdict = f"If its near twins are independent samples, {first}{verdict[1:]}"
    if decision.claims.leaks_by_order:
        verdict += " The rows are alike in order, so the scores may be too good."
    count = found.study.units[found.study.used].max() + 1
    if found.study.groups is not None and not found.twins_joined and count < FEW_GROUPS:
        groups = "this one group" if count == 1 else f"these {count} groups"
        verdict += f" That is a claim about {groups}, not about others."
    return verdict


def _claim(aim: str, decision: Decision) -> str:
    if decision.predicts:
        adds = ", and adds to the covariates" if decision.adjusted else ""
        return f"The model predicts {aim} beyond chance{adds}."
    rival = "the covariates alone" if decision.beats_chance else "chance"
    is_ruled_out = decision.rules_out_gain_over("covariates" if decision.beats_chance else "chance")
    if decision.associated:
        opening = f"X goes with {aim}{', given the covariates' if decision.adjusted else ''}, but"
        if is_ruled_out:
            return f"{opening} on this evidence the model is no better than {rival}."
        doing = "adds to the covariates" if decision.beats_chance else "predicts it beyond chance"
        return f"{opening} that this model {doing} is not shown."
    if is_ruled_out:
        return f"On this evidence the model is no better than {rival}."
    if decision.beats_chance:
        return f"The model predicts {aim} beyond chance, but that it adds to the covariates is not shown."
    return f"That the model predicts {aim} beyond chance is not shown: the evidence is too weak."


def _scores(found: Findings, decision: Decision) -> list[str]:
    outcome = found.study.outcome
    name = outcome.headline
    score = score_called(name)
    where = "the new samples" if found.prefit else "held-out samples"
    reading = score.reading if outcome.offset is None else "1 is perfect"
    interval = _interval(*found.intervals.get(name, (None, None)))
    text = [f"On {where} its {score.called} is {found.scores[name]:z.3f}{interval}: {reading}."]
    guess = outcome.guess.replace("the training mean", "their mean") if found.prefit else outcome.guess
    subjects = {
        "chance": f"{guess if outcome.offset is None else 'The offset alone'} scores",
        "covariates": "The covariates alone score",
        "baseline": f"A {found.baseline.name}, which ignores the samples' structure, scores",
    }
    for key, rival in decision.rivals.items():
        lead = decision.leads[key]
        if rival is None or lead is None or (key == "covariates" and not found.checks):
            continue
        ending = _interval(lead.lower, lead.upper)
        if key == "baseline":
            winner = ("the two cannot be told apart", "the model does better", "the model does worse")
            ending += f", so {winner[lead.sign]}"
        text.append(
            f"{subjects[key]} {rival.scores[name]:z.3f}. "
            f"The model differs by {lead.difference:+z.3f}{ending}."
        )
    return text


def _interval(lower: float | None, upper: float | None) -> str:
    return "" if lower is None or upper is None else f" (95% interval {lower:z.3f} to {upper:z.3f})"


def _association(found: Findings, decision: Decision) -> list[str]:
    if found.claims is None:
        return []
    pvalue = found.claims.association_pvalue
    if pvalue is None:
        return [
            "Whether X goes with the target was not tested. That needs numbers in X, and a target that the "
            "covariates leave open."
        ]
    given = ", given the covariates," if decision.adjusted else ""
    within = " It compares samples within each group." if found.claims.within_groups else ""
    text = [f"A test of whether X goes with the target at all{given} gives p = {pvalue:.2g}.{within}"]
    if decision.predicts and not decision.associated:
        text.append("That test is not tuned to any pattern, so it can miss one that the model finds.")
    if lacking := int((~found.study.covariates.is_complete[found.study.used]).sum()):
        text.append(
            f"{lacking:,} samples lack a covariate. The fits filled that in, and the tests left them out."
        )
    if decision.adjusted:
        text.append(
            "A covariate that is measured with noise cannot be fully adjusted for, so X may partly stand "
            "in for it."
        )
    return text


def _prediction(found: Findings, decision: Decision) -> list[str]:
    """What decided the claim about the model."""
    if decision.beats_chance is None:
        return []
    name = found.study.outcome.headline
    test = found.permutation_test
    text = []
    if decision.pvalue is None and found.claims is not None:
        left = "what the covariates leave of the target" if decision.adjusted else "the target"
        text.append(
            f"The held-out predictions go with {left} at z = {found.claims.covariates_z:z.1f}. A claim for "
            f"the model needs z above {decision.bar:.2f}, and a gain in its score."
        )
    if rival := decision.unbeaten_check():
        text.append(f"But it does not clearly beat {rival.name}, at {rival.scores[name]:z.3f}.")
    if test is not None:
        note = decision.doubt_of_test or " So few cannot reach 0.05."
        if decision.pvalue is not None:
            agrees = decision.predicts == (decision.pvalue <= LEVEL)
            note = (
                " The verdict follows it." if agrees else " X is related to y, but that gave no better score."
            )
        against = "the covariates alone" if decision.adjusted else "chance"
        count = f"{len(test.null_scores):,} permutations"
        text.append(f"A permutation test against {against} gives p = {test.pvalue:.3g}, from {count}.{note}")
    return text


def _remarks(found: Findings) -> list[str]:
    name = found.study.outcome.headline
    text = [
        f"{rival.name[0].upper()}{rival.name[1:]}: {rival.scores[name]:z.3f}, which the whole "
        f"model leads by {lead.difference:+z.3f}."
        for rival, lead in found.versus_variants
    ]
    if found.near_twins:
        text.append(f"{found.near_twins:,} samples have a near twin outside their group: see the warnings.")
    if share := found.missing["filled_share"]:
        text.append(f"{100 * share:.3g}% of the entries were missing, and were filled in.")
    return text
