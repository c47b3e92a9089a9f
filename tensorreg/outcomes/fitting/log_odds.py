"""From least-squares scores of classes to log odds, by a linear map that is fitted to held-out scores.

Everything is batched: scores are (B, outputs, n) and `members`, the 0/1 indicators, (B, classes, n).
"""

from math import log

import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.algebra import solve_batched
from tensorreg.outcomes.fitting.readout import LEAST_SPREAD
from tensorreg.runtime.transfer import on_host, send_like


def calibrate(
    scores: Tensor, members: Tensor, weights: Tensor, shift: bool, redundancy: Tensor
) -> tuple[Tensor, Tensor]:
    """(map, bias) for which map·scores + bias are log odds.

    `weights` sum to the number of observations, of which `redundancy` (B,) are worth an independent one.

    Beyond two classes the map is a discriminant analysis of the scores. That stops a class that lies between
    others from being masked, and gives shrinkage LDA (Hastie, Buja and Tibshirani's penalised discriminants).
    """
    if not scores.is_cpu:  # a few numbers for each sample, and a loop that would wait at every step
        data = on_host(scores, members, weights, redundancy)
        slopes, biases = calibrate(data[0], data[1], data[2], shift, data[3])
        return send_like(slopes, scores), send_like(biases, scores)
    sizes = members @ weights
    means = (members * weights) @ scores.mT / sizes.clamp_min(1e-300)[..., None]  # (B, classes, outputs)
    if members.shape[1] == 2:
        slopes = scores.new_tensor([[-0.5], [0.5]]).expand(len(scores), -1, -1)
        biases = -slopes @ means.mean(1, keepdim=True) * shift
        logits = slopes @ scores + biases
    else:
        slopes, biases, logits = _discriminants(scores, members, weights, means, shift)
    gain, levels = fit_gain(logits, members, weights, shift, redundancy)
    slopes = gain[:, None, None] * slopes
    biases = gain[:, None] * biases[..., 0] + levels
    if members.shape[1] == 2:
        return slopes.diff(dim=1), biases.diff(dim=1)
    return slopes - slopes.mean(1, keepdim=True), biases - biases.mean(1, keepdim=True)


def _discriminants(
    scores: Tensor, members: Tensor, weights: Tensor, means: Tensor, shift: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Slopes and biases, and their logits as if each sample had not helped to place its own class."""
    within = scores - means.mT @ members
    covariance = (within * weights) @ within.mT / weights.sum()
    floor = constants.SHRINKAGE * covariance.diagonal(dim1=1, dim2=2).mean(1) + 1e-12
    identity = torch.eye(scores.shape[1], dtype=scores.dtype, device=scores.device)
    precision = solve_batched(torch.linalg.inv, covariance + floor[:, None, None] * identity)
    slopes = means @ precision
    biases = -(slopes * means).sum(2, keepdim=True) / 2 * shift
    class_weight = (members @ weights)[:, None] @ members  # (B, 1, n): that of each sample's class
    growth = torch.where(class_weight > 1.001 * weights, class_weight / (class_weight - weights), 1)
    growth = growth.square() - 1
    distances = (within * (precision @ within)).sum(1, keepdim=True)
    return slopes, biases, slopes @ scores + biases - members * growth * distances / 2


def class_levels(members: Tensor, weights: Tensor, shift: bool) -> Tensor:
    """The log of each class's share, (B, classes); 0 for a model without an intercept."""
    return ((members @ weights).clamp_min(1e-3) / weights.sum()).log() * shift


def fit_gain(
    logits: Tensor, members: Tensor, weights: Tensor, shift: bool, redundancy: Tensor
) -> tuple[Tensor, Tensor]:
    """The positive gain (B,) and the levels (B, classes) under which gain·logits + levels is calibrated."""
    logits = logits - logits.mean(1, keepdim=True)
    margins = (logits * members).sum(1) - logits.masked_fill(members > 0, -torch.inf).amax(1)
    spread = (margins.abs().sqrt() @ weights / weights.sum()).square().clamp_min(1e-6)  # a typical margin
    prior = class_levels(members, weights, shift)
    gain, levels, fall = _newton(logits / spread[:, None, None], members, weights, prior, shift)
    # The scores were chosen for looking good, so what luck would explain is taken off, as James and Stein do.
    trust = (1 - constants.LUCK * redundancy / fall.clamp_min(1e-300)).clamp_min(0) * (gain > 0)
    return (trust * gain).clamp_min(LEAST_SPREAD) / spread, torch.lerp(prior, levels, trust[:, None])


def _newton(
    logits: Tensor, targets: Tensor, weights: Tensor, prior: Tensor, shift: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The gain and levels of least cross-entropy, and how far it fell from that of `prior`.

    The levels have a normal prior about `prior`. The gain pays as if `constants.DOUBT` had been wrong by a
    margin of 1, which keeps it finite where the classes separate.
    """
    start = torch.cat([torch.zeros_like(prior[:, :1]), prior], 1)
    ridge = torch.full_like(start[0], 1.0 if shift else 1e12)
    ridge[0] = 1e-6
    best = start
    step = torch.zeros_like(start)
    lowest = torch.full_like(start[:, 0], torch.inf)
    null = constants.DOUBT * log(2) - (targets @ weights * prior.log_softmax(1)).sum(1)
    for _ in range(100):
        point = best + step
        logs = (point[:, :1, None] * logits + point[:, 1:, None]).log_softmax(1)
        loss = (point - start).square() @ ridge / 2 - (targets * logs).sum(1) @ weights
        loss += constants.DOUBT * torch.nn.functional.softplus(point[:, 0])
        chances = logs.exp()
        errors = (chances - targets) * weights
        weighted = chances * weights
        gradient = torch.cat([(errors * logits).sum((1, 2))[:, None], errors.sum(2)], 1)
        wrong = point[:, 0].sigmoid()
        gradient[:, 0] += constants.DOUBT * wrong
        centred = logits - (chances * logits).sum(1, keepdim=True)
        mixed = (weighted * centred).sum(2)
        hessian = torch.diag_embed(ridge + torch.cat([mixed[:, :1], weighted.sum(2)], 1))
        hessian[:, 1:, 1:] -= weighted @ chances.mT
        hessian[:, 0, 0] = (
            (weighted * centred.square()).sum((1, 2)) + ridge[0] + constants.DOUBT * wrong * (1 - wrong)
        )
        hessian[:, 0, 1:] = hessian[:, 1:, 0] = mixed
        newton = -solve_batched(torch.linalg.solve, hessian, (gradient + ridge * (point - start))[..., None])
        better = (loss <= lowest * (1 + 1e-12))[:, None]
        best = torch.where(better, point, best)
        step = torch.where(better, newton[..., 0], step / 2)
        lowest = torch.minimum(loss, lowest)
        if step.abs().max() < 1e-5:
            break
    return (best + step)[:, 0], (best + step)[:, 1:], null - lowest
