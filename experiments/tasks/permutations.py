"""The permutation test of a run: whole, as one cluster job's part, or merged from such parts."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from experiments.cluster import Units
from experiments.cluster.records import RUN_RECORD, check_settings, read_record
from experiments.tasks.session import Session
from tensorreg.evaluation.steps import Permute
from tensorreg.inference import PermutationResult

# Earlier releases tested another statistic on other folds, under the second name.
_UNIT, _EARLIER_UNIT = "test", "permutations"


def permute_part(session: Session, permute: Permute) -> dict[str, int]:
    """Compute the permutations that fall to `task.part`, for a later run to merge."""
    task = session.cfg.task
    numbers = range(
        task.part * task.permutations // task.parts, (task.part + 1) * task.permutations // task.parts
    )
    _compute(session, permute, numbers, _UNIT)
    return {"first": numbers[0], "last": numbers[-1]}


def permute_rest(
    session: Session, permute: Permute, count: int, merged: list[PermutationResult]
) -> PermutationResult:
    """All `count` permutations. Those of the `merged` parts are not done again."""
    parts = list(merged)
    left = np.setdiff1d(np.arange(count), [number for part in parts for number in part.numbers])
    if parts:
        session.say(f"  {count - len(left):,} permutations come from {len(parts)} finished jobs")
    for run in np.split(left, np.flatnonzero(np.diff(left) > 1) + 1) if len(left) else ():
        parts.append(_compute(session, permute, range(run[0], run[-1] + 1), f"{_UNIT}-{run[0]}-{run[-1]}"))
    return PermutationResult.merge(parts)


def _compute(session: Session, permute: Permute, numbers: range, key: str) -> PermutationResult:
    title = f"permutations {numbers[0] + 1:,} to {numbers[-1] + 1:,}"
    found = session.step(key, title, lambda: asdict(permute(numbers)), "In the permutation test: ")
    return PermutationResult(**found)


def finished_parts(session: Session) -> list[PermutationResult]:
    """Each part that a job under `task.merge` has finished. Jobs with other settings or data are refused."""
    if session.cfg.task.get("merge") is None:
        return []
    sweep, outdated = Path(str(session.cfg.task.merge)).expanduser(), False
    own, parts = read_record(session.folder / RUN_RECORD) or {}, list[PermutationResult]()
    for path in sorted(sweep.glob(f"**/{RUN_RECORD}")):
        units, record = Units(path.parent / "units"), read_record(path) or {}
        if _UNIT not in units:
            outdated |= _EARLIER_UNIT in units
            continue
        try:
            check_settings(path.parent, _bearing(record), _bearing(own))
        except ValueError as error:
            raise ValueError(
                f"task.merge needs this run's own test. {str(error).rpartition(' Restore')[0]}"
            ) from error
        part = PermutationResult(**units.read(_UNIT)["result"])
        if not any(np.isin(part.numbers, other.numbers).any() for other in parts):
            parts.append(part)
    if outdated:
        session.warn(f"{sweep} holds permutations of an earlier release's statistic, so they are done again.")
    elif not parts:
        raise ValueError(f"task.merge={sweep} holds no finished job that was started with task.part.")
    return parts


def _bearing(record: dict[str, Any]) -> dict[str, Any]:
    """What of a run's record decides its permutations' scores. The data count by content, not by path."""
    settings = record["settings"]
    task = {"exchange": "auto"} | settings["task"]
    task = {key: task[key] for key in ("permutations", "folds", "repeats", "kind", "exchange")}
    model = {key: value for key, value in settings["model"].items() if key != "device"}
    return {"seed": settings["seed"], "task": task, "model": model, "checksum of": record["data"]}
