"""The checks that a Triton kernel must pass, all in one process and none needing a GPU.

`test_coordinate_descent.py` shows them in use:

- The `device` fixture runs a test three times: on Numba, in Triton's interpreter, and on a GPU (`-m cuda`).
  The `dtype` fixture runs it in both precisions. Interpreted kernels are watched by `sanitizer.py`.
- `check_compiles` compiles what a launcher launches, for sm_80 and sm_90, and reads the cubins.
- `check_whole_fit` compares a fit through Triton with the same fit through Numba.

Triton fixes on import whether functions are interpreted or compiled. Here they are always imported for
compiling, and `JITFunction` hands them to the interpreter for the length of a block.
"""

import os
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from unittest import mock

import numpy as np
import pytest
import torch

os.environ.pop("TRITON_INTERPRET", None)

_TRITON_VERSIONS = ("3.7.", "3.9.")

TRITON = ["interpreter", pytest.param("cuda", marks=pytest.mark.cuda)]
BACKENDS = ["numba", *TRITON]
DTYPES = [torch.float32, torch.float64]
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-10}


@contextmanager
def running(backend):
    """Send kernels to one of `BACKENDS`, and yield the device that their inputs belong on."""
    with ExitStack() as stack:
        version = "numba" if backend == "numba" else "triton"
        stack.enter_context(mock.patch.dict(os.environ, TENSORREG_KERNELS=version))
        if backend == "interpreter":
            stack.enter_context(_launching_with(_interpret))
        yield torch.device("cuda" if backend == "cuda" else "cpu")


@contextmanager
def recording():
    """Yield a list that collects Triton's launches as (kernel, args, keywords). Use it inside `running`."""
    jit = pytest.importorskip("triton").JITFunction
    launches, run = [], jit.run

    def record(kernel, *args, **keywords):
        launches.append((kernel, args, keywords))
        return run(kernel, *args, **keywords)

    with mock.patch.object(jit, "run", record):
        yield launches


def check_compiles(call, *, dtypes=DTYPES, most_spilled=0):
    """Compile every launch of `call(dtype)` as a GPU would, and check, print and return the cubins.

    Nothing is executed, so `call` can pass tensors of real sizes on the meta device. `most_spilled` bounds
    a thread's stack in bytes; float64 `exp`, `log` and `pow` may need a few dozen.
    """
    cubins = []
    for dtype in dtypes:
        with _launching_with(lambda *args, **keywords: None), recording() as launches:
            call(dtype)
        assert launches, "no Triton kernel was launched"
        from tests.kernels.cubins import check_launches  # needs Triton

        cubins += check_launches(launches, dtype, most_spilled)
    print(*cubins, sep="\n")
    return cubins


def check_whole_fit(fit, kernels, backend="interpreter", *, tol=1e-7):
    """`fit(device)` returns an array that a `TRITON` backend must match to `tol` of its largest entry.

    `kernels` names the modules of `tensorreg.kernels.cuda` that the fit must go through. The default device
    is meta meanwhile, so a tensor made off the input's device fails; give yours an explicit `device`.
    """
    with running("numba") as device, torch.device("meta"):
        expected = _to_numpy(fit(device))
    with running(backend) as device, recording() as launches, torch.device("meta"):
        actual = _to_numpy(fit(device))
    missed = set(kernels) - {kernel.__module__.rpartition(".")[2] for kernel, _, _ in launches}
    assert not missed, f"the fit never launched {sorted(missed)}"
    assert np.abs(expected).max() > 0, "an empty fit shows nothing"
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.abs(expected).max(), equal_nan=False)


def _to_numpy(values):
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


@contextmanager
def _launching_with(run):
    triton = pytest.importorskip("triton")
    jit = triton.JITFunction
    # A CUDA build of PyTorch dictates Triton's version. Beside a CPU build another must fail, not skip.
    if torch.version.cuda and not triton.__version__.startswith(_TRITON_VERSIONS):
        pytest.skip(f"interpreting and compiling use the internals of Triton {_TRITON_VERSIONS}")
    _interpreter()
    with (
        mock.patch.dict(os.environ, TENSORREG_KERNELS="triton", TRITON_INTERPRET="1"),
        # A module that is first imported in this block must still get functions that compile.
        mock.patch("triton.runtime.interpreter.InterpretedFunction", jit),
        mock.patch.object(jit, "run", run),
    ):
        yield


@cache
def _interpreter():
    from triton.runtime.interpreter import InterpretedFunction

    return cache(InterpretedFunction)


def _interpret(kernel, *args, **keywords):
    import triton.language as tl
    from triton.runtime.interpreter import _patch_lang

    from tests.kernels.sanitizer import sanitized

    def call(helper, *args, **keywords):
        return _interpreter()(helper.fn).rewrite()(*args, **keywords)

    def bind(helper, instance, owner=None):  # `x.sum()` and its like are jitted functions too
        return partial(helper, instance) if isinstance(instance, tl.tensor) else helper

    # The interpreter swaps the built-ins that the kernel's module sees. Triton's own helpers see `tl.core`.
    swapped = _patch_lang(tl.standard.zeros.fn)
    try:
        with (
            mock.patch.multiple(type(kernel), create=True, __call__=call, __get__=bind),
            sanitized([*args, *keywords.values()]),
            np.errstate(all="ignore"),  # a GPU is silent about masked lanes that divide by zero
        ):
            _interpreter()(kernel.fn).run(*args, **keywords)
    finally:
        swapped.restore()
