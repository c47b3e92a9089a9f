"""The small files that say what a folder's work was started with, how far it is, and who holds it."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tensorreg.runtime.atomic import write_atomically

FORMAT_VERSION = 1
RUN_RECORD = "run.json"
# Settings that say where and how a run is carried out, and leave its result alone.
FREE_SETTINGS = ("cluster", "checkpoint_seconds", "verbose", "hydra")
# Raise it when the configs gain a key or change a default.
CONFIG_VERSION = 4
_LOCK = ".lock"

# The running job's whole config, which its record keeps for a requeue.
job_config: ContextVar[Any] = ContextVar("job_config", default=None)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process dies, so a killed run leaves the folder free."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0.5)  # `is_live` takes it for an instant
    except Timeout:
        raise ValueError(
            f"{folder} is in use by a live run; wait for it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def is_live(folder: Path) -> bool:
    try:
        with FileLock(folder / _LOCK, timeout=0):
            return False
    except Timeout:
        return True


def read_record(path: Path) -> dict[str, Any] | None:
    """The record at `path`, or None if there is no such file."""
    try:
        record = json.loads(path.read_bytes())
        version = int(record["format"])
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a tensorreg record; choose another folder.") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}; upgrade tensorreg to use this folder.")
    return record


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps({**record, "format": FORMAT_VERSION}, indent=1).encode())


def is_of_earlier_release(record: Mapping[str, Any]) -> bool:
    return record.get("config_version", 1) < CONFIG_VERSION


def is_same_command(record: Mapping[str, Any], overrides: list[str]) -> bool:
    """Whether the run was last started with these overrides, but for their order and the free ones."""

    def binding(words: list[str]) -> set[str]:
        return {
            word for word in words if set(FREE_SETTINGS).isdisjoint(re.findall(r"\w+", word.split("=")[0]))
        }

    return "overrides" in record and binding(record["overrides"]) == binding(overrides)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings or metrics under dotted names."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        nested = isinstance(value, Mapping) and len(value) > 0
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def check_settings(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse settings other than the folder's. An absent one counts as null."""
    before, now = (
        {name: json.dumps(value, default=str) for name, value in flatten(tree).items()}
        for tree in (stored, current)
    )
    changes = [
        f"{name} was {before.get(name, 'not set')} and is {now.get(name, 'not set')}"
        for name in now | before
        if before.get(name, "null") != now.get(name, "null")
    ]
    if changes:
        more = f", and {len(changes) - 3} more" if len(changes) > 3 else ""
        raise ValueError(
            f"{folder} holds a run with other settings ({'; '.join(changes[:3])}{more}). "
            "Restore them to resume, or choose another folder."
        )


def plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` as JSON will give them back."""
    return json.loads(json.dumps(dict(settings), default=str))
