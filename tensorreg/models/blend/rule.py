"""The one blend, and the rule by which its users differ."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from tensorreg.models.blend.judge import Judge, Part, shared_counts
from tensorreg.models.blend.shares import additive_shares, competing_shares
from tensorreg.runtime.transfer import fetch


@dataclass(frozen=True)
class Rule:
    """Leads are in standard errors of the held-out loss."""

    # This part stands alone, as it is easier to read, if it has the leads that it needs over other parts and
    # the blend does not overrule it. For that the blend needs both a lead and a gain in log likelihood.
    preferred: str | None = None
    needed_leads: Mapping[str, float] = field(default_factory=dict)
    overruling_lead: float = 0.0
    overruling_gain: float = -np.inf
    # Parts that were picked for these very predictions make a blend of noise seem to deserve more confidence.
    may_raise_confidence: bool = False
    # If this names the model without X, the other parts add to it, and their shares need not sum to 1.
    base: str | None = None


@dataclass(frozen=True)
class Blend:
    """η = levels + Σ multipliers[name]·(that part's η). The multipliers are the shares, calibrated."""

    shares: dict[str, float]  # of every part
    multipliers: dict[str, float]  # of those that have a share
    levels: np.ndarray  # (outputs,)
    held_out: Part


def blend(judge: Judge, parts: Mapping[str, Part], rule: Rule) -> Blend:
    if rule.base is not None:
        return calibrated(judge, parts, additive_shares(judge, parts, rule.base), rule, len(parts) - 1)
    return calibrated(judge, parts, choose_shares(judge, parts, rule), rule)


def choose_shares(judge: Judge, parts: Mapping[str, Part], rule: Rule) -> dict[str, float]:
    shares = competing_shares(judge, parts)
    if rule.preferred in parts and _stands_alone(judge, parts, rule, mixed(parts, shares)):
        return {name: float(name == rule.preferred) for name in parts}
    return shares


def mixed(parts: Mapping[str, Part], shares: Mapping[str, float]) -> Tensor:
    return torch.stack([share * parts[name].held_out for name, share in shares.items()]).sum(0)


def _stands_alone(judge: Judge, parts: Mapping[str, Part], rule: Rule, blended: Tensor) -> bool:
    preferred = parts[str(rule.preferred)].held_out
    for name, needed in rule.needed_leads.items():
        if name in parts and judge.lead(preferred, parts[name].held_out) < needed:
            return False
    if judge.lead(blended, preferred) < rule.overruling_lead:
        return True
    gain = judge.likelihood(torch.stack([preferred, blended]), preferred).diff()
    return float(gain) < rule.overruling_gain


def calibrated(
    judge: Judge, parts: Mapping[str, Part], shares: dict[str, float], rule: Rule, sources: int = 1
) -> Blend:
    """A blend of several log odds is calibrated once more. It has `sources` that were lucky independently."""
    used = {name: share for name, share in shares.items() if share}
    eta = mixed(parts, used)
    counts = shared_counts(parts[name] for name in used)
    if len(used) > 1:
        gain, levels = judge.recalibration(eta, sources)
        factor, shifts = fetch(gain, levels)
        if factor < 1 or rule.may_raise_confidence:
            multipliers = {name: float(factor * share) for name, share in used.items()}
            return Blend(shares, multipliers, shifts, Part(None, gain * eta + levels[:, None], counts))
    return Blend(shares, used, np.zeros(len(eta)), Part(None, eta, counts))
