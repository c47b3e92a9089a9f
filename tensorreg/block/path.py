"""Solving along a grid of penalties with warm starts.

A path cannot grow from zero, as the lasso's does. Nor should it begin at its weak end, where every start
overfits and the best cannot be told. So the starts compete at a moderate strength, the pivot, and the path
goes from there to stronger penalties and then to weaker ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tensorreg.block.problem import Iterate, Solution
from tensorreg.block.starts import revive
from tensorreg.runtime import checkpoint

Row = dict[str, Any]  # what is kept of a solution, in a form that a checkpoint can hold
# Given the rows so far and the latest solution, the next index; the path ends at one outside the grid.
Route = Callable[[list[Row], int, Solution], int]


def pivot_index(grid: Sequence[float], moderate: float) -> int:
    """The last of the rising `grid` that is at most `moderate`, or else the first."""
    return max(0, int(np.searchsorted(grid, moderate, side="right")) - 1)


@dataclass
class Path:
    """The way along a rising grid of `count` points. Without a `route`, it visits every point."""

    judge: Callable[[int, Solution], Row]
    spare: Iterate  # a start for each member, whose components replace dead ones as the penalty weakens
    count: int
    pivot: int
    route: Route | None = None
    state: checkpoint.State = field(init=False)

    def __post_init__(self) -> None:
        self.state = {"rows": [], "index": self.pivot}

    @property
    def index(self) -> int:
        """The next point."""
        return self.state["index"]

    @property
    def has_ended(self) -> bool:
        return not 0 <= self.index < self.count

    @property
    def rows(self) -> list[Row]:
        """What `judge` has made of the solutions, in the order of their visits."""
        return self.state["rows"]

    def warm_start(self) -> Iterate | None:
        """For the next point. The pivot has none."""
        if self.index == self.pivot:
            return None
        if self.index > self.pivot:
            return self.spare.unflatten(self.state["stronger"])
        return revive(self.spare.unflatten(self.state["weaker"]), self.spare)

    def advance(self, solution: Solution) -> None:
        """Take in the solution at the next point."""
        index = self.index
        self.rows.append(self.judge(index, solution))
        point = solution.iterate.flatten()
        if index >= self.pivot:
            self.state["stronger"] = point
        if index <= self.pivot:
            self.state["weaker"] = point
        if self.route is not None:
            self.state["index"] = self.route(self.rows, index, solution)
        elif self.pivot <= index < self.count - 1:
            self.state["index"] = index + 1
        else:
            self.state["index"] = min(index, self.pivot) - 1


def follow_path(solve: Callable[[int, Iterate | None], Solution], path: Path) -> list[Row]:
    """Go to the path's end with checkpoints. `solve` gets each point's index and its warm start."""
    with checkpoint.loop("path") as loop:
        stored = loop.resume(path.state)
        solved = {}
        if "rows" not in stored:  # version 1 of DWD's checkpoints holds whole solutions by their index
            solved = stored
        elif "misses" in stored and path.route is not None and stored["index"] >= 0:
            # Version 1 of the GLM's took another route, so only its finished paths are of use.
            loop.mark(path.state)
        else:
            path.state = stored
        while not path.has_ended:
            if str(path.index) in solved:
                path.advance(Solution.from_state(solved[str(path.index)], path.spare))
            else:
                path.advance(solve(path.index, path.warm_start()))
            loop.mark(path.state)
    return path.rows
