"""The plain regressions that a model is set beside, in float64. Each trains on some rows and predicts all."""

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import eigh, solve_batched
from tensorreg.objectives.families import Family
from tensorreg.runtime.transfer import fetch, send, send_like

_SLIGHT = 0.01  # of one sample's information. It keeps a fit finite where a rare level separates the target.
_PENALTIES = np.logspace(-2, 7, 19)
_FULL_HESSIAN = 400  # coefficients of all classes, beyond which steps leave out how classes interact
_FLAT_STEPS = 6
_DETERMINED = 1e-10


def _host(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.float64))


def fit_glm(
    family: Family,
    design: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    train: np.ndarray,
) -> Tensor:
    """η (B, K, n) by Newton's method, for `y` (B, K, n), `weights` (B, n) and `offset` (K or 1, n)."""
    table = _host(np.column_stack([np.ones(len(design)), design]))
    shift = _host(offset)
    inside = table[train]
    seen = _host(y[..., train])
    known = shift[:, train]
    shares = _host(weights[:, train] / weights[:, train].mean(1, keepdims=True))
    level = (seen * shares[:, None]).mean(2, keepdim=True)
    if family.name != "gaussian":
        level = level.clamp(1e-9, 1 - 1e-9) if "nomial" in family.name else level.clamp_min(1e-200)
    start = family.predictor(level)
    unit = family.derivatives(start, level)[1].mean(1)[..., None]  # (B, 1, 1)
    slight = 1e-12 if family.name == "gaussian" else _SLIGHT
    ridge = unit * torch.tensor([1e-5 * slight, *[slight] * design.shape[1]], dtype=unit.dtype, device="cpu")
    coef = torch.nn.functional.pad(start - known.mean(1, keepdim=True), (0, design.shape[1]))
    anchor = coef.clone()

    def objective(point: Tensor) -> Tensor:
        deviance = family.weighted_deviances(point @ inside.T + known, seen, shares).sum(1)
        return (deviance + (ridge * (point - anchor).square()).sum((1, 2))).nan_to_num(torch.inf)

    loss = objective(coef)
    for _ in range(50):
        eta = coef @ inside.T + known
        score, information = (part * shares[:, None] for part in family.derivatives(eta, seen))
        gradient = (score @ inside).nan_to_num() - ridge * (coef - anchor)
        step = _newton_step(family, eta, information.nan_to_num(), shares, inside, ridge, gradient)
        for _ in range(30):
            worse = (trial := objective(coef + step)) > loss * (1 + 1e-12) + 1e-300
            if not worse.any():
                break
            step[worse] /= 2
        coef = coef + step
        gain = loss - trial
        loss = trial
        if (family.name, family.link_name) == ("gaussian", "identity") or not (gain > 1e-8 * loss).any():
            break
    return coef @ table.T + shift


def _newton_step(
    family: Family,
    eta: Tensor,
    information: Tensor,
    shares: Tensor,
    table: Tensor,
    ridge: Tensor,
    gradient: Tensor,
) -> Tensor:
    blocks = (table.T * information[:, :, None]) @ table + torch.diag_embed(ridge)  # (B, K, q, q)
    count, classes, width = gradient.shape
    if classes == 1 or classes * width > _FULL_HESSIAN:
        return solve_batched(torch.linalg.solve, blocks, gradient[..., None])[..., 0]
    spread = (family.mean(eta)[:, :, None] * table.T).flatten(1, 2)
    hessian = -((spread * shares[:, None]) @ spread.mT).view(count, classes, width, classes, width)
    hessian.diagonal(dim1=1, dim2=3).copy_(blocks.movedim(1, 3))
    square = hessian.view(count, classes * width, -1)
    return solve_batched(torch.linalg.solve, square, gradient.reshape(count, -1, 1)).view_as(gradient)


def fit_ridge(
    designs: list[Tensor], fixed: np.ndarray, y: np.ndarray, weights: np.ndarray, train: np.ndarray
) -> np.ndarray:
    """The values (n, k) of the ridge whose design and penalty have the least leave-one-out error.

    That serves grouped samples too: on the real sets tried, leaving out groups chose worse penalties. The
    `fixed` columns and an intercept are not penalised. It runs on the device of the designs.
    """
    roots = np.sqrt(weights[train] / weights[train].mean())
    directions = fixed_directions(fixed, roots, train)
    tables = (directions, roots[:, None], y.reshape(len(y), -1)[train], _PENALTIES)
    on_device = [send_like(table, designs[0]) for table in tables]
    rows = send(train, designs[0].device)
    fits = [_best_ridge(design, rows, *on_device) for design in designs]
    errors, values = fetch(*(torch.stack(each) for each in zip(*fits)))
    return values[errors.argmin()]


def fixed_directions(fixed: np.ndarray, roots: np.ndarray, train: np.ndarray) -> np.ndarray:
    """The intercept and the covariates as columns, (n, q), that are orthonormal over the weighted `train`."""
    centred = fixed - np.average(fixed[train], 0, roots**2) if fixed.size else fixed
    design = np.column_stack([np.ones(len(fixed)), centred])
    _, values, vectors = np.linalg.svd(design[train] * roots[:, None], full_matrices=False)
    kept = values > 1e-7 * values[0]  # the training rows may lack a covariate's level
    return design @ (vectors[kept].T / values[kept])


def _best_ridge(
    design: Tensor, train: Tensor, directions: Tensor, roots: Tensor, y: Tensor, penalties: Tensor
) -> tuple[Tensor, Tensor]:
    """The least leave-one-out error of one design, and the values of all samples at that penalty."""
    basis = directions[train] * roots
    without_x = directions @ (basis.T @ (y * roots))
    design = design - directions @ (basis.T @ (design[train] * roots))
    weighted = design[train] * roots
    values, vectors = eigh(weighted.T @ weighted)
    scores = weighted @ vectors
    left = (y - without_x[train]) * roots
    gains = 1 / (values.clamp_min(0) + penalties[:, None])
    slopes = gains[..., None] * (scores.T @ left)  # (penalties, columns, k)
    unfixed = 1 - basis.square().sum(1)
    errors = (left - scores @ slopes) / (unfixed - gains @ scores.square().T)[..., None]
    # A sample that has a covariate's level to itself is fitted exactly, and says nothing of the penalty.
    squares = torch.where(unfixed > _DETERMINED, errors.square().sum(2), 0).sum(1).nan_to_num(torch.inf)
    least, best = squares.min(0, keepdim=True)
    return least[0], without_x + design @ (vectors @ slopes.index_select(0, best)[0])


def fit_glm_ridge(
    family: Family,
    designs: list[Tensor],
    fixed: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    train: np.ndarray,
) -> Tensor:
    """η (n,) of a ridge under a link: each step of IRLS is a `fit_ridge`, which tunes its penalty anew."""
    eta = fit_glm(family, fixed, y[None, None], weights[None], offset[None], train)[0, 0]
    seen = _host(y)
    for _ in range(_FLAT_STEPS):
        score, information = (part.numpy()[train] for part in family.derivatives(eta, seen))
        information = information.clip(1e-3 * information.mean())
        working, shares = np.zeros((2, len(y)))
        working[train] = eta.numpy()[train] - offset[train] + score / information
        shares[train] = weights[train] * information
        step = _host(fit_ridge(designs, fixed, working, shares, train)[:, 0] + offset) - eta
        before = family.deviance(eta, seen)[train] @ _host(weights[train])
        for _ in range(20):  # a full step may overshoot, or leave the link's range
            if family.deviance(eta + step, seen)[train] @ _host(weights[train]) <= 1.2 * before:
                break
            step /= 2
        eta = eta + step
        if step[train].abs().max() <= 0.01 * eta[train].std():
            break
    return eta
