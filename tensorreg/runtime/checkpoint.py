"""Checkpoints inside a fit.

A solver wraps each long loop in `loop(name)`, begins from `resume(...)` and calls `mark(...)` after each
step. A fit is deterministic, so a restarted one meets the same loops in the same order: their position in
that order is their key, and replaying the code with the stored states continues the work. A finished loop
keeps its last state, from which it must end at once, until the loop around it is marked. An estimator calls
`identify` first, which refuses states that belong to another problem.
"""

from __future__ import annotations

import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from tensorreg.runtime import distributed
from tensorreg.runtime.atomic import remove_leftovers
from tensorreg.runtime.fingerprint import differences, fingerprint
from tensorreg.runtime.memory import budget
from tensorreg.runtime.statefile import (
    copy_state,
    decode_states,
    encode_states,
    read_states,
    restore_state,
    write_states,
)

State = dict[str, Any]  # tensors, numbers, strings and None, in lists and dicts

# Marks the problems that were stored since arguments got defaults relative to the data.
_DEFAULTS = "the version of the defaults"
# Marks those stored since X is prepared as today. The checksums are of the prepared X.
_PREPARATION = "the version of the preparation of X"
# Marks those stored since samples that have ids are fitted in the order of those.
_ORDER = "the version of the samples' order"


@dataclass
class _Store:
    path: Path
    interval: float
    fingerprint: str
    states: dict[str, State]  # replaced whole, never edited, so that a signal handler may save it
    written: float = field(default_factory=time.monotonic)
    unsaved: bool = False
    writes: bool = True
    device: Any = None  # where the current fit computes
    earlier: tuple[str, ...] = ()  # the arguments of the next fit that keep an earlier release's default

    def save(self) -> None:
        if self.writes and self.unsaved:
            write_states(self.path, self.states, self.fingerprint)
        self.written, self.unsaved = time.monotonic(), False

    def follow_first_process(self) -> None:
        """The processes of a sharded fit hold the same states, so the first keeps the file for all."""
        data = distributed.from_first("the checkpoint", lambda: encode_states(self.states, ""))
        if distributed.rank() > 0:
            self.states, self.writes = decode_states(data, self.path, ""), False


class Loop:
    """One resumable loop. Outside `checkpointing` it does nothing."""

    def __init__(self, store: _Store | None, key: str) -> None:
        self._store, self._key, self._children = store, key, 0

    def resume(self, initial: State | Callable[[], State]) -> State:
        """The state last marked, else `initial`, which is called only when needed."""
        store = self._store
        if store is not None and self._key in store.states:
            # A restarted job may be given another GPU.
            return restore_state(store.states[self._key], store.device)
        state = initial() if callable(initial) else initial
        # Loops inside `initial` are skipped on a restart, so they must not count towards later keys.
        self.mark(state)
        return state

    def mark(self, state: State) -> None:
        """Record a state from which the loop can continue, and write the file when it is due."""
        store = self._store
        if store is None:
            return
        self._children = 0
        kept = {key: kept for key, kept in store.states.items() if not key.startswith(self._key + "/")}
        store.states, store.unsaved = {**kept, self._key: copy_state(state)}, True
        if time.monotonic() - store.written >= store.interval:
            store.save()

    def _child(self, name: str) -> Loop:
        self._children += 1
        return Loop(self._store, f"{self._key}/{self._children}:{name}")


_current: ContextVar[Loop | None] = ContextVar("checkpoint_loop", default=None)


@contextmanager
def _entered(scope: Loop) -> Iterator[Loop]:
    token = _current.set(scope)
    try:
        yield scope
    finally:
        _current.reset(token)


@contextmanager
def loop(name: str) -> Iterator[Loop]:
    """Open a resumable loop inside the current one."""
    parent = _current.get() or Loop(None, "")
    with _entered(parent._child(name)) as scope:
        yield scope


@contextmanager
def paused() -> Iterator[None]:
    """Loops in this block store nothing, and leave the keys of later loops as they are."""
    with _entered(Loop(None, "")):
        yield


def _next_problem() -> tuple[_Store | None, State]:
    """The store, and what it holds of the fit that is about to begin."""
    parent = _current.get() or Loop(None, "")
    store = parent._store
    return store, {} if store is None else store.states.get(
        f"{parent._key}/{parent._children + 1}:problem", {}
    )


def begun_in_given_order() -> bool:
    """Whether the fit about to resume was begun by a release that did not order the samples by their ids."""
    stored = _next_problem()[1]
    return bool(stored) and _ORDER not in stored


def earlier_defaults(estimator: Any, **defaults: Any) -> dict[str, Any]:
    """Those of an earlier release's `defaults` that the fit about to resume was begun with.

    Only arguments that are left at today's default count. The `identify` that follows accepts them.
    """
    store, stored = _next_problem()
    if store is None:
        return {}
    today = inspect.signature(type(estimator)).parameters
    store.earlier = tuple(
        name
        for name, value in defaults.items()
        if _DEFAULTS not in stored
        and stored.get(name) == fingerprint(value)
        and fingerprint(getattr(estimator, name)) == fingerprint(today[name].default)
    )
    return {name: defaults[name] for name in store.earlier}


def identify(estimator: Any = None, **data: Any) -> None:
    """Declare what the loops that follow depend on: the estimator's arguments, and `data` by name.

    Refuses a checkpoint of another problem, and a sharded fit whose processes were given different ones.
    Outside `checkpointing` and a sharded fit it costs nothing.
    """
    parent = _current.get() or Loop(None, "")
    store, sharded = parent._store, any(getattr(value, "sharded", False) for value in data.values())
    if store is None and not sharded:
        return
    problem = _describe_problem(estimator, data)
    if sharded:
        for other in distributed.exchange("the start of a fit", problem):
            if changed := differences(other, problem):
                raise ValueError(f"The processes of a sharded fit differ in: {', '.join(changed)}.")
    if store is None:
        return
    if sharded:
        store.follow_first_process()
    key = f"{parent._key}/{parent._children + 1}:"
    own = parent._child("problem")._key
    stored = store.states.get(own, {})
    changed = [name for name in differences(stored, problem) if name not in store.earlier]
    if changed == ["X"] and _PREPARATION not in stored and getattr(data["X"], "prepared", False):
        warnings.warn(
            f"{store.path} was written by a release that filled or rounded this X in another way, "
            "so this fit starts afresh.",
            stacklevel=4,
        )
        changed, stored, store.states = [], {}, {}
    if changed or any(other.startswith(key) and other != own for other in store.states):
        raise ValueError(
            f"{store.path} was written for other data or settings ({', '.join(changed) or 'another fit'}). "
            "Restore them to resume, or remove the file to start afresh."
        )
    store.states, store.earlier = {**store.states, own: stored or problem}, ()
    store.device = getattr(data.get("X"), "device", store.device)


def _describe_problem(estimator: Any, data: dict[str, Any]) -> dict[str, str]:
    parts = {**data, _DEFAULTS: 2, _PREPARATION: 1, _ORDER: 1}
    if estimator is not None:
        parts |= {"the estimator": type(estimator).__name__, **estimator.get_params(deep=False)}
        if parts.get("warm_start"):
            parts["the fit that warm_start continues"] = getattr(estimator, "coef_", None)
    for idle in ("verbose", "device"):
        parts.pop(idle, None)
    parts["the kind of device"] = getattr(getattr(data.get("X"), "device", None), "type", None)
    parts["the memory budget"] = budget()  # it decides how the work is cut into loops
    return {name: fingerprint(value) for name, value in parts.items()}


def save_now() -> None:
    """Write the progress of the running fit, if there is any and the disk takes it. For signal handlers."""
    scope = _current.get()
    if scope is not None and scope._store is not None:
        with suppress(OSError):
            scope._store.save()


@contextmanager
def checkpointing(path: str | PathLike[str], interval: float = 60.0, fingerprint: str = "") -> Iterator[None]:
    """Save the progress of the fits in this block to `path` every `interval` seconds, and resume from it.

    Progress is also saved on Ctrl-C and `SystemExit`, and the file is removed when the block ends normally. A
    file written for other data, other arguments or another `fingerprint` is refused.

    Parameters
    ----------
    path : path
        The file that holds the progress.
    interval : float
        The seconds between two saves.
    fingerprint : str
        Any further text that must be the same for the work to be resumed.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLM
    >>> with checkpointing("fit.checkpoint"):
    ...     model = TensorGLM().fit(X, y)
    """
    if not interval >= 0:
        raise ValueError(f"interval must be a number of seconds, 0 or more; got {interval!r}.")
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    store = _Store(path, interval, fingerprint, read_states(path, fingerprint) if path.exists() else {})
    with _entered(Loop(store, "")):
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            save_now()
            raise
    if store.writes:
        path.unlink(missing_ok=True)
        remove_leftovers(path.parent, path.name)
