from functools import cache
from importlib import import_module
from subprocess import CalledProcessError
from unittest import mock

import numpy as np
import pytest
import torch

from tensorreg import SURFRegressor, TensorGLM
from tensorreg.kernels import dispatch
from tests.kernels.simulated import simulated_gpu


@pytest.mark.parametrize(
    ("setting", "device", "installed", "expected"),
    [
        ("auto", "cpu", True, False),
        ("auto", "cuda", True, True),
        ("auto", "cuda", False, False),
        ("auto", "mps", True, False),
        ("numba", "cuda", True, False),
        ("triton", "cuda", False, True),
    ],
)
def test_the_version_follows_the_device_unless_forced(monkeypatch, setting, device, installed, expected):
    monkeypatch.setenv("TENSORREG_KERNELS", setting)
    monkeypatch.setattr(dispatch, "_has_triton", lambda: installed)
    assert dispatch.uses_triton(torch.device(device)) is expected


@pytest.mark.parametrize(("setting", "message"), [("cuda", "must be 'auto'"), ("triton", "TRITON_INTERPRET")])
def test_an_impossible_setting_is_named(monkeypatch, setting, message):
    monkeypatch.setenv("TENSORREG_KERNELS", setting)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match=message):
        dispatch.uses_triton(torch.device("cpu"))


@pytest.fixture
def fresh_process(monkeypatch):
    monkeypatch.setattr(dispatch, "_faults", [])
    for name in ("_start_triton", "_warn_of_host_kernels"):
        monkeypatch.setattr(dispatch, name, cache(getattr(dispatch, name).__wrapped__))


@pytest.mark.skipif(torch.cuda.is_available(), reason="Triton starts here")
def test_triton_that_imports_but_has_no_driver_is_not_used(fresh_process, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("TENSORREG_KERNELS", "auto")
    assert not dispatch.uses_triton(torch.device("cuda"))
    assert "driver" in dispatch._faults[0]


@pytest.mark.parametrize(
    ("model", "stage", "error", "cause"),
    [
        (TensorGLM(alpha=0.05), "driver", AssertionError("libcuda.so cannot found!\n"), "libcuda.so cannot"),
        (TensorGLM(alpha=0.05), "kernel", RuntimeError("Failed to find C compiler."), "find C compiler"),
        (SURFRegressor(max_rank=1, cv=2), "driver", CalledProcessError(1, ["gcc", "-O3"]), "gcc could not"),
        (SURFRegressor(max_rank=1, cv=2), "kernel", PermissionError(13, "denied", "/.triton"), "'/.triton'"),
    ],
)
def test_where_triton_cannot_start_a_gpu_fit_is_the_same_and_warns_once(
    fresh_process, rng, model, stage, error, cause
):
    X = rng.normal(size=(30, 3, 2))
    y = X[:, 0, 0] + 0.1 * rng.normal(size=30)
    expected = model.set_params(device="cpu").fit(X, y).coef_
    driver, has_triton = mock.Mock(), dispatch._has_triton
    driver.active.get_current_target.side_effect = error if stage == "driver" else None
    with (
        simulated_gpu(may_give_up_graphs=True),
        mock.patch.object(dispatch, "_has_triton", has_triton),
        mock.patch.object(import_module("triton.runtime"), "driver", driver),
        mock.patch("triton.JITFunction.run", side_effect=error) as launches,
        pytest.warns(match=f"Triton cannot start .*{cause}.*run on the CPU") as caught,
    ):
        actual = model.set_params(device="cuda").fit(X, y).coef_
    assert (len(caught), launches.call_count) == (1, stage == "kernel")
    np.testing.assert_allclose(actual, expected, atol=1e-8)


def test_apple_gpus_are_refused_plainly():
    with pytest.raises(ValueError, match=r"Apple GPUs \(mps\) are not supported.*device='cpu'"):
        TensorGLM(device="mps").fit(np.eye(4), np.arange(4.0))
