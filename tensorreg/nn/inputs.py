"""What the modules ask of their input: a row for each sample, in the precision of their parameters."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

Arguments = ParamSpec("Arguments")
Module = TypeVar("Module", bound=nn.Module)
Method = Callable[Concatenate[Module, Arguments], Tensor]


def by_sample(values: Tensor, name: str, n: int, width: int = 1) -> Tensor:
    """`values` as (n, width). Any other shape is refused, as it would broadcast to a wrong result."""
    if values.numel() != n * width or (width > 1 and len(values) != n):
        expected = f"one value for each of the {n} samples" if width == 1 else f"shape {(n, width)}"
        raise ValueError(f"{name} must have {expected}; got shape {tuple(values.shape)}.")
    return values.reshape(n, width)


def sample_weights(weights: Tensor | None, like: Tensor) -> Tensor:
    """A weight for each row of `like`, (n,)."""
    if weights is None:
        return like.new_ones(len(like))
    weights = torch.as_tensor(weights, device=like.device)
    return by_sample(weights if weights.ndim else weights.expand(len(like)), "sample_weight", len(like))[:, 0]


def require(holds: Tensor, message: str) -> None:
    """Raise unless all of `holds` is true. A compiled graph cannot branch on values, so it asserts."""
    if torch.compiler.is_compiling():
        torch._assert_async(holds.all(), message)
    elif not holds.all():
        raise ValueError(message)


def outside_autocast(method: Method[Module, Arguments]) -> Method[Module, Arguments]:
    """Under autocast, run a module's method in its parameters' precision, as torch runs its own losses.

    A score sums up to millions of terms, of which half precision would leave two or three digits.
    """

    @wraps(method)
    def run(module: Module, /, *args: Arguments.args, **options: Arguments.kwargs) -> Tensor:
        parameter = next(module.parameters())
        kind = parameter.device.type
        if kind not in ("cpu", "cuda") or not torch.is_autocast_enabled(kind):
            return method(module, *args, **options)

        def widened(value: object) -> object:
            is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
            return value.to(parameter.dtype) if is_half else value  # type: ignore[attr-defined]

        with torch.autocast(kind, enabled=False):
            named = {name: widened(value) for name, value in options.items()}
            return method(module, *map(widened, args), **named)  # type: ignore[arg-type]

    return run
