"""Other tools on the same card. Each takes the tensors that our model takes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorreg.algebra import tensorly_backend

# From the arguments of `fit`, a function that gives the fitted values. Only the first call is timed.
Fitter = Callable[..., Callable[[], Tensor] | None]


@dataclass(frozen=True)
class Peer:
    name: str
    fit: Fitter


def cp_regressor(rank: int) -> Peer:
    def fit(X: Tensor, y: Tensor) -> Callable[[], Tensor]:
        from tensorly.regression import CPRegressor

        with tensorly_backend("pytorch"):
            model = CPRegressor(rank, random_state=0, verbose=0).fit(X, y)
        return lambda: X.flatten(1) @ model.weight_tensor_.flatten()

    return Peer("TensorLy's CPRegressor", fit)


def parafac(rank: int) -> Peer:
    def fit(Z: Tensor) -> Callable[[], Tensor]:
        with tensorly_backend("pytorch") as tensorly:
            weights, factors = tensorly.decomposition.parafac(Z, rank, init="random", random_state=0)
        return lambda: torch.einsum("ir,jr,kr->ijk", factors[0] * weights, *factors[1:])

    return Peer("TensorLy from a random start", fit)


def _gram_matrix(X: Tensor, y: Tensor) -> None:
    torch.mm(X.flatten(1), X.flatten(1).T)


def _kernel_ridge(X: Tensor, y: Tensor) -> Callable[[], Tensor]:
    from himalaya.backend import set_backend
    from himalaya.kernel_ridge import KernelRidgeCV

    set_backend("torch_cuda")
    alphas = X[0].numel() * torch.logspace(-4, 4, 20)
    model = KernelRidgeCV(alphas.numpy(), fit_intercept=True).fit(X.flatten(1), y[:, None])
    return lambda: torch.as_tensor(model.predict(X.flatten(1)), device=X.device)[:, 0]


GRAM_MATRIX = Peer("one Gram matrix", _gram_matrix)
KERNEL_RIDGE = Peer("himalaya's flat KernelRidgeCV", _kernel_ridge)
