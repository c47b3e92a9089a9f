"""Telling a user's mistake from a fault of ours, and saying it in one line."""

import re
from collections.abc import Callable
from difflib import get_close_matches

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

_MISTAKES = (ValueError, OSError, ImportError, HydraException, OmegaConfBaseException, YAMLError)


def describe_mistake(error: BaseException, known_keys: Callable[[], list[str]]) -> str | None:
    """One line that names the cause, or None if `error` deserves its traceback."""
    text = str(error).strip()
    first = text.partition("\n")[0]
    if type(error).__module__.startswith("submitit"):
        return f"{first}; task=collect task.sweep=FOLDER lists the jobs."
    if (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or "can't allocate memory" in text
    ):
        return f"Out of memory. {first}".strip()
    if text == "badly formed help string":  # from Python 3.14 on, argparse refuses Hydra 1.3's parser
        return "This version of Hydra cannot start on Python 3.14 or later; use Python 3.11 to 3.13."
    if not isinstance(error, _MISTAKES):
        return None
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the override {error.override!r}. Write KEY=VALUE, and quote a value with spaces "
            """or symbols twice: 'data.x="my scans/*.nii"'."""
        )
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group}={choice}. Choose from {', '.join(sorted(error.options))}."
    if isinstance(error, HydraException) and (found := re.match(r"Could not override '([^']+)'", first)):
        return unknown_key(found[1], known_keys())
    if isinstance(error, HydraException | OmegaConfBaseException):
        cause = str(error.__cause__ or "").strip().partition("\n")[0]
        text = _without_details(text) + (f": {cause}" if cause not in text else "")
    return " ".join(text.split())


def _without_details(text: str) -> str:
    return re.split(r"\n\s*(?:Config search path|full_key):", text)[0]


def unknown_key(key: str, known: list[str]) -> str:
    group, _, name = key.rpartition(".")
    beside = [each.rpartition(".")[2] for each in known if each.rpartition(".")[0] == group]
    elsewhere = [each for each in known if each.rpartition(".")[2] == name and each != key]
    guesses = [f"{group}.{each}".lstrip(".") for each in get_close_matches(name, beside, 1)] or elsewhere
    hint = f" Did you mean {guesses[0]}?" if guesses else ""
    if group == "data" and not {"x", "path"} & set(beside):
        hint = " To read your own files, add data=file, data=images or data=table."
    listing = f" The keys{f' of this {group}' if group else ''} are {', '.join(beside)}." if beside else ""
    return f"There is no key {key}.{hint}{listing}"
