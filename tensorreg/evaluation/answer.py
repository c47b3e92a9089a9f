"""What an evaluation found, in plain words and as the same figures."""

from dataclasses import asdict
from typing import Any

from tensorreg.estimator.checks.ranges import has_wild_values
from tensorreg.evaluation.findings import Findings
from tensorreg.evaluation.scores import Lead, paired_lead
from tensorreg.inference.any_estimator import has_linear_covariates
from tensorreg.outcomes.scores import score_called

_LEVEL = 0.05
_SLIGHT = 1e-3  # a lead below this is none, however steady: an empty model differs so from its covariates
_WORTH_HAVING = 0.02  # while the interval reaches this, a lead that is not proven is not ruled out either

Leads = dict[str, Lead | None]


def find_answer(found: Findings) -> dict[str, Any]:
    """The `verdict`, the `text` that supports it, and the figures in that text."""
    study = found.study
    plan = found.plan
    test = found.permutation_test
    name = study.outcome.headline
    rivals = {"chance": found.chance, "covariates": found.covariates_alone, "baseline": found.baseline}
    leads: Leads = dict.fromkeys(rivals)
    checks: list[Lead | None] = []
    if plan is not None:
        luck = {"chance": study.outcome.null_spread(plan.rows[plan.repeats == 1], study.units)}
        leads = {k: paired_lead(found.ours, v, name, plan.overlap, luck.get(k, 0)) for k, v in rivals.items()}
        checks = [paired_lead(found.ours, rival, name, plan.overlap) for rival in found.checks]
    adjusted = bool(study.covariates.count)
    # The test is sharper than an interval from a few folds, so it decides, if it can reach the level at all.
    pvalue = test.pvalue if test is not None and 1 / (1 + len(test.null_scores)) <= _LEVEL else None
    doubt = _doubt_of_test(found) if pvalue is not None and pvalue <= _LEVEL else ""
    pvalue = None if doubt else pvalue
    chance = _is_better([leads["chance"]], None if adjusted else pvalue)
    covariates = _is_better([leads["covariates"], *checks], pvalue) if adjusted else None
    if covariates and pvalue is not None:
        chance = _is_better([leads["chance"]], pvalue)
    if leads["covariates"] is not None:  # to add to the covariates, it must first predict at all
        covariates = bool(chance and (covariates or not adjusted))
    better = {"chance": chance, "covariates": covariates}
    text = _sentences(found, leads) if name in found.scores else []
    deciding = [leads["covariates"], *checks] if adjusted else [leads["chance"]]
    text += _remarks(found, deciding, better["covariates" if adjusted else "chance"], pvalue, doubt)
    return {
        "verdict": _verdict(found, better, leads["chance"], deciding),
        "text": text,
        "score_name": name,
        "score": found.scores.get(name),
        **{f"{key}_score": rival and rival.scores.get(name) for key, rival in rivals.items()},
        **{f"versus_{key}": lead and asdict(lead) for key, lead in leads.items()},
        **{f"better_than_{key}": value for key, value in better.items()},
        "pvalue": None if test is None else test.pvalue,
    }


def _doubt_of_test(found: Findings) -> str:
    """Why a small p-value cannot stand in for the interval, if so."""
    outcome = found.study.outcome
    if outcome.kind == "numbers" and has_wild_values(outcome.y[found.study.used]):
        return " A wild value of the target can decide that alone, so the verdict follows the interval."
    if found.checks and not found.prefit and not has_linear_covariates(found.model):
        linear, shuffled = (found.checks[at].scores.get(outcome.headline, 0) for at in (0, -1))
        if shuffled > linear:
            return (
                " The estimator gains from the covariates without X too, so the verdict follows the interval."
            )
    return ""


def _is_better(leads: list[Lead | None], pvalue: float | None) -> bool | None:
    """Whether the model beats every one of some rivals."""
    if leads[0] is None:
        return None
    return all(
        lead.difference > _SLIGHT and (lead.sign > 0 if pvalue is None else pvalue <= _LEVEL)
        for lead in filter(None, leads)
    )


def _is_open(leads: list[Lead | None]) -> bool:
    """Whether the model is ahead, and the evidence is merely weak."""
    return all(
        lead.difference > _SLIGHT and (lead.upper is None or lead.upper > _WORTH_HAVING)
        for lead in filter(None, leads)
    )


def _verdict(
    found: Findings, better: dict[str, bool | None], chance: Lead | None, deciding: list[Lead | None]
) -> str:
    if found.plan is None:
        return "Nothing was held out, so this run does not say how well the model predicts."
    if better["chance"] is None:
        return "The held-out predictions could not be scored."
    aim = found.target_name or "the target"
    adjusted = found.study.covariates.count > 0
    if not better["chance"]:
        if _is_open([chance]):
            return f"That the model predicts {aim} beyond chance is not shown: the evidence is too weak."
        return "On this evidence the model is no better than chance."
    if adjusted and not better["covariates"]:
        if _is_open(deciding):
            return f"The model predicts {aim} beyond chance, but that it adds to the covariates is not shown."
        return "On this evidence the model is no better than the covariates alone."
    claim = f"{aim} beyond chance, and adds to the covariates" if adjusted else f"{aim} beyond chance"
    if found.near_twins:
        return f"If its near twins are independent samples, the model predicts {claim}."
    return f"The model predicts {claim}."


def _sentences(found: Findings, leads: Leads) -> list[str]:
    outcome = found.study.outcome
    name = outcome.headline
    score = score_called(name)
    where = "the new samples" if found.prefit else "held-out samples"
    reading = score.reading if outcome.offset is None else "1 is perfect"
    text = [f"On {where} its {score.called} is {found.scores[name]:z.3f}: {reading}."]
    guess = outcome.guess.replace("the training mean", "their mean") if found.prefit else outcome.guess
    rivals = {
        "chance": (f"{guess if outcome.offset is None else 'The offset alone'} scores", found.chance),
        "covariates": ("The covariates alone score", found.covariates_alone),
        "baseline": (
            f"A {found.baseline.name}, which ignores the samples' structure, scores",
            found.baseline,
        ),
    }
    for key, (subject, rival) in rivals.items():
        if rival is None or (lead := leads[key]) is None or (key == "covariates" and not found.checks):
            continue
        interval = "" if lead.lower is None else f" (95% interval {lead.lower:z.3f} to {lead.upper:z.3f})"
        winner = ("the two cannot be told apart", "the model does better", "the model does worse")[lead.sign]
        ending = f"{interval}, so {winner}." if key == "baseline" else f"{interval}."
        text.append(
            f"{subject} {rival.scores[name]:z.3f}. The model differs by {lead.difference:+z.3f}{ending}"
        )
    return text


def _remarks(
    found: Findings, deciding: list[Lead | None], better: bool | None, pvalue: float | None, doubt: str
) -> list[str]:
    test = found.permutation_test
    name = found.study.outcome.headline
    text = []
    if not better and _is_better(deciding[:1], pvalue):
        for rival, lead in zip(found.checks, deciding[1:]):
            if _is_better([lead], pvalue) is False:
                text.append(f"But it does not clearly beat {rival.name}, at {rival.scores[name]:z.3f}.")
                break
    if test is not None:
        against = "the covariates alone" if found.study.covariates.count else "chance"
        note = doubt or " So few cannot reach 0.05." if pvalue is None else ""
        if pvalue is not None and deciding[0] is not None:
            agrees = better == (pvalue <= _LEVEL)
            note = (
                " The verdict follows it." if agrees else " X is related to y, but that gave no better score."
            )
        count = f"{len(test.null_scores):,} permutations"
        text.append(f"A permutation test against {against} gives p = {test.pvalue:.3g}, from {count}.{note}")
    elif better is False and _is_open(deciding):
        text.append("An interval from a few folds is wide; 999 permutations give a sharper test.")
    for rival, lead in found.versus_variants:
        text.append(
            f"{rival.name[0].upper()}{rival.name[1:]}: {rival.scores[name]:z.3f}, which the whole "
            f"model leads by {lead.difference:+z.3f}."
        )
    if found.near_twins:
        text.append(f"{found.near_twins:,} samples have a near twin outside their group: see the warnings.")
    if share := found.missing["filled_share"]:
        text.append(f"{100 * share:.3g}% of the entries were missing, and were filled in.")
    return text
