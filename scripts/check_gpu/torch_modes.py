"""Fits and modules under torch's own switches and wrappers. The CPU's side, the reference, runs without."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from torch import nn

import tensorreg as tr
from scripts.check_gpu import data

_SHAPE = (120, 8, 16)


def _predictions(model: BaseEstimator, device: str, mode: AbstractContextManager[object]) -> ArrayLike:
    X, y = data.boxes(_SHAPE)
    with nullcontext() if device == "cpu" else mode:
        return model.set_params(device=device).fit(X, y).predict(X)


@contextmanager
def _deterministic_algorithms() -> Iterator[None]:
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # which earlier versions of torch ask for
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextmanager
def _tf32_products() -> Iterator[None]:
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def autocast(device: str) -> ArrayLike:
    mode = torch.autocast(torch.device(device).type, torch.bfloat16)
    return _predictions(tr.AutoTensorRegressor(), device, mode)


def deterministic(device: str) -> ArrayLike:
    return _predictions(tr.TensorEnsembleRegressor(), device, _deterministic_algorithms())


def tf32(device: str) -> ArrayLike:
    return _predictions(tr.TensorRidge(), device, _tf32_products())


def _trained_scores(device: str, wrap: Callable[[nn.Module], nn.Module]) -> ArrayLike:
    """The scores of each supervised module after three steps of gradient descent."""
    X, y = (torch.tensor(array, dtype=torch.float32, device=device) for array in data.boxes(_SHAPE))
    scores = []
    for kind in (tr.nn.GLM, tr.nn.DWD, tr.nn.SURF, tr.nn.Ridge):
        torch.manual_seed(0)
        module = kind(_SHAPE[1:]).to(device)
        wrapped = module if device == "cpu" else wrap(module)
        optimiser = torch.optim.SGD(module.parameters(), lr=0.05)
        for _ in range(3):
            optimiser.zero_grad()
            (wrapped(X) - y).square().mean().backward()
            optimiser.step()
        scores.append(module(X).detach().cpu().numpy())
    return np.stack(scores)


def modules_compiled(device: str) -> ArrayLike:
    return _trained_scores(device, lambda module: torch.compile(module, fullgraph=True))


def modules_autocast(device: str) -> ArrayLike:
    return _trained_scores(device, torch.autocast(torch.device(device).type, torch.bfloat16))


def modules_distributed(device: str) -> ArrayLike:
    if device == "cpu":
        return _trained_scores(device, nn.parallel.DistributedDataParallel)
    with TemporaryDirectory() as folder:
        dist.init_process_group("nccl", (Path(folder) / "store").as_uri(), rank=0, world_size=1)
        try:
            return _trained_scores(device, nn.parallel.DistributedDataParallel)
        finally:
            dist.destroy_process_group()


MODES = [modules_compiled, modules_distributed, modules_autocast, autocast, deterministic, tf32]
