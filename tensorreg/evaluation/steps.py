"""The hook through which `evaluate` does each piece of work, so that a caller can store and resume them."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tensorreg.estimator.checks.ranges import OutOfRangeWarning
from tensorreg.inference.permutation import PermutationResult
from tensorreg.labels.messages import caller_level
from tensorreg.runtime.progress import stage
from tensorreg.selection.grids import GridEdgeWarning

Result = dict[str, Any]  # JSON values and NumPy arrays
Permute = Callable[[range], PermutationResult]

_NUMBER = re.compile(r"\d[\d.,e+-]*")


class Steps:
    """Computes each step at once, and keeps the warnings for the report."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.categories: dict[str, type[Warning]] = {}

    def warn(self, message: str, where: str = "", category: type[Warning] = UserWarning) -> None:
        """Keep a warning. One from a refit, `where` says, is dropped if only its numbers are new."""
        gist = _NUMBER.sub("", message) if where else message
        if not any((_NUMBER.sub("", old) if where else old).endswith(gist) for old in self.warnings):
            self.warnings.append(where + message)
            self.categories[where + message] = category

    def give_warnings(self) -> None:
        """Give the caller the warnings that were kept."""
        for message in self.warnings:
            warnings.warn(message, self.categories[message], stacklevel=caller_level())

    @contextmanager
    def noting_warnings(self, where: str = "") -> Iterator[None]:
        with recorded_warnings(refit=bool(where)) as messages:
            yield
        for message, category in messages.items():
            self.warn(message, where, category)

    def step(self, key: str, title: str, compute: Callable[[], Result], where: str = "") -> Result:
        """The result of `compute`. `key` names it among the steps, and `where` begins its warnings."""
        with stage(title), self.noting_warnings(where):
            return compute()

    def model(self, fit: Callable[[], Any]) -> Any:
        """The model of all the samples."""
        with stage("model on all samples"), self.noting_warnings():
            return fit()

    def permutations(self, permute: Permute, count: int) -> PermutationResult:
        with stage("permutations"), self.noting_warnings("In the permutation test: "):
            return permute(range(count))


@contextmanager
def recorded_warnings(refit: bool = False) -> Iterator[dict[str, type[Warning]]]:
    """Yield a dict that holds, once the block has ended, each distinct warning that is meant for the user.

    Grids and outlying samples are those of the model of all samples, so a `refit` does not speak of them.
    """
    messages: dict[str, type[Warning]] = {}
    ignored = [DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for category in (*ignored, *(GridEdgeWarning, OutOfRangeWarning) * refit):
            warnings.simplefilter("ignore", category)
        yield messages
    messages |= {" ".join(str(each.message).split()): each.category for each in caught}
