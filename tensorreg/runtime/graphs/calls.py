"""Calling a function through a CUDA graph, once or in a loop.

The function must not read the device, copy from the host, or use a tensor that is not among its arguments,
unless that tensor is never freed. A graph serves every call with the same function, shapes and plain values,
so a number that changes between calls belongs in a tensor.

Each graph's first replay must give the bits that the function itself gives. If it does not, or if the capture
fails, there is one warning and the process goes on without graphs.
"""

import os
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Generic, TypeVar, cast

import torch
from torch import Tensor

from tensorreg.runtime.graphs.shelf import Graph, is_read_in_place, release_graphs, shelf_for
from tensorreg.runtime.graphs.trees import copy_all, copy_tree, flatten, map_tensors, same_bits, with_tensors
from tensorreg.runtime.memory import budget

Result = TypeVar("Result")
State = TypeVar("State")

_faults: list[str] = []  # why this process has given up graphs


def _uses_graphs() -> bool:
    setting = os.environ.get("TENSORREG_GRAPHS", "on")
    if setting not in ("on", "off"):
        raise ValueError(f"TENSORREG_GRAPHS must be 'on' or 'off'; got {setting!r}.")
    # Inside a capture, the launches become part of the outer graph.
    return setting == "on" and not _faults and not torch.cuda.is_current_stream_capturing()


def stop_using_graphs(cause: str) -> None:
    """Go on without graphs. The caller warns of it."""
    _faults.append(cause)
    release_graphs()


def _give_up(cause: str) -> None:
    stop_using_graphs(cause)
    warnings.warn(
        f"A CUDA graph {cause}, so operations are launched one at a time from now on. That is slower, and "
        "gives the same results. TENSORREG_GRAPHS=off does so without this warning.",
        stacklevel=2,
    )


def _settings(device: torch.device) -> Hashable:
    """What decides a function's launches, beside its arguments."""
    matmul = torch.backends.cuda.matmul
    return (
        budget(),
        budget(device),
        getattr(matmul, "fp32_precision", None) or matmul.allow_tf32,  # torch has renamed the setting
        torch.is_autocast_enabled(),
        torch.are_deterministic_algorithms_enabled(),
    )


def _as_buffered(tensor: Tensor) -> Tensor:
    """The tensor, laid out as a buffer is. Strides and alignment decide how sums are rounded."""
    if is_read_in_place(tensor) or (tensor.is_contiguous() and tensor.storage_offset() == 0):
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


class _Call:
    """A function with its arguments, of which it may write only to the `state`."""

    def __init__(self, function: Hashable, constants: tuple[object, ...], state: object = None) -> None:
        outline, self.tensors = flatten(constants)
        self.constants = constants
        state_outline, state_tensors = flatten(state)
        places = tuple(each.data_ptr() for each in self.tensors if is_read_in_place(each))
        device = [*self.tensors, *state_tensors][0].device
        self.key = (function, outline, state_outline, places, _settings(device))
        self.shelf = shelf_for(device, bool(places))
        self._token = object()

    def load(self, buffers: list[Tensor | None], state: object = None) -> None:
        """Fill the buffers, unless they still hold this call's tensors."""
        if self.shelf.loaded is not self._token:
            sources = [*self.tensors, *flatten(state)[1]]
            copy_all(_filled(buffers, sources), sources)
            self.shelf.loaded = self._token

    def checked_graph(
        self, run: Callable[[], object], buffers: list[Tensor | None], expected: object
    ) -> Graph | None:
        """Capture `run` and replay it. None if that fails, or does not give what is `expected`."""
        if _faults:  # the eager call found that a kernel cannot run on the device
            return None
        try:
            graph = self.shelf.capture(run, buffers)
            graph.launches.replay()
            is_faithful = same_bits(graph.result, expected)
        except RuntimeError as error:
            _give_up(f"could not be captured ({' '.join(str(error).split())[:300].rstrip('.')})")
            return None
        except BaseException:
            self.shelf.clear()  # torch refuses a pool whose only graph has gone
            raise
        if not is_faithful:
            _give_up("gave another result than the operations that it recorded")
            return None
        self.shelf.keep(self.key, graph, self.tensors or flatten(expected)[1])
        return graph


def _filled(buffers: list[Tensor | None], tensors: list[Tensor]) -> list[Tensor]:
    return [tensor if buffer is None else buffer for buffer, tensor in zip(buffers, tensors)]


def replayed(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)` for CUDA tensors, which it must leave unchanged.

    A capture costs more than a call, so the graph is made only when the same kind of call comes again.
    """

    def eagerly() -> Result:
        return map_tensors(_as_buffered, function(*map_tensors(_as_buffered, arguments)))

    if not _uses_graphs():
        return eagerly()
    call = _Call(function, arguments)
    if graph := call.shelf.graphs.get(call.key):
        call.load(graph.buffers)
        graph.launches.replay()
        return copy_tree(cast(Result, graph.result))
    result = eagerly()
    call.shelf.make_room()
    if call.key in call.shelf.seen:
        buffers = call.shelf.shared_buffers(call.tensors)
        call.load(buffers)
        buffered = with_tensors(arguments, _filled(buffers, call.tensors))
        call.checked_graph(partial(function, *buffered), buffers, result)
    call.shelf.seen.add(call.key)
    return result


class Repeated(Generic[State]):
    """The loop `state = step(*constants, state)` on CUDA tensors. The step may write to the state.

    `state` can be read between steps, and is valid until the next. `result` gives a copy that stays so.
    """

    def __init__(self, step: Callable[..., State], state: State, *constants: object) -> None:
        self.state = state
        self._step = step
        self._call = _Call(step, constants, state)
        self._graph = self._call.shelf.graphs.get(self._call.key) if _uses_graphs() else None

    def advance(self) -> None:
        if self._graph is not None:
            self._call.load(self._graph.buffers, self.state)
            self._graph.launches.replay()
            self.state = cast(State, self._graph.result)
        elif _uses_graphs():
            self._capture()
        else:
            self._step_eagerly()

    def result(self) -> State:
        return self.state if self._graph is None else copy_tree(self.state)

    def _step_eagerly(self) -> None:
        constants, state = map_tensors(_as_buffered, (self._call.constants, self.state))
        self.state = map_tensors(_as_buffered, self._step(*constants, state))

    def _capture(self) -> None:
        call = self._call
        call.shelf.make_room()
        shared = call.shelf.shared_buffers(call.tensors)
        constants = with_tensors(call.constants, _filled(shared, call.tensors))
        state = map_tensors(call.shelf.new_buffer, self.state)
        buffers = [*shared, *flatten(state)[1]]
        call.load(buffers, self.state)
        self._step_eagerly()  # this also compiles the kernels, which a capture cannot do
        call.load(buffers, state)  # the step may have replayed graphs of its own
        self._graph = call.checked_graph(
            partial(_step_in_place, self._step, constants, state), buffers, self.state
        )
        if self._graph is not None:
            self.state = state


def repeat(step: Callable[..., State], times: int, state: State, *constants: object) -> State:
    """The state after so many steps, on any device."""
    if times < 2 or not flatten(state)[1][0].is_cuda:
        for _ in range(times):
            state = step(*constants, state)
        return state
    loop = Repeated(step, state, *constants)
    for _ in range(times):
        loop.advance()
    return loop.result()


def _step_in_place(step: Callable[..., State], constants: tuple[object, ...], state: State) -> State:
    """Take a step, and leave the new state where the next replay reads it."""
    outline, buffers = flatten(state)
    new_outline, results = flatten(step(*constants, with_tensors(state, buffers)))
    if new_outline != outline:
        raise RuntimeError("a step changed the shape of its state")
    # A result that lies in another part's buffer could be overwritten before it is copied.
    places = {buffer.untyped_storage().data_ptr() for buffer in buffers}
    sources = [
        result.clone() if result is not buffer and result.untyped_storage().data_ptr() in places else result
        for buffer, result in zip(buffers, results)
    ]
    copy_all(buffers, sources)
    return state
