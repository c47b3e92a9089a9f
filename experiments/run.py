"""The command line: `python -m experiments.run`, which `tensorreg` and `python -m tensorreg` lead to.

Nothing heavy is imported here, so that `--help` and a mistyped override are answered at once.
"""

import argparse
import io
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.errors import HydraException
from omegaconf import OmegaConf

from experiments.cluster.records import flatten
from experiments.job import LoneJobError
from experiments.known_keys import config_folder
from experiments.mistakes import describe_mistake
from experiments.own_config import register
from tensorreg.runtime.runner import call_runner

_FULL_ERROR = "HYDRA_FULL_ERROR"
# Hydra's flags, without and with a value. Its own parser is private.
_SWITCHES = "--help/-h --hydra-help --version --resolve --run/-r --multirun/-m --shell-completion/-sc"
_OPTIONS = (
    "--cfg/-c --info/-i --package/-p --config-path/-cp --config-name/-cn --config-dir/-cd "
    "--experimental-rerun"
)


def _known_keys() -> list[str]:
    """The keys that the command's choices of model, data and so on have, to explain one that they lack."""
    groups = {path.name for path in config_folder().iterdir() if path.is_dir()} - {"hydra"}
    choices = [word for word in sys.argv[1:] if "=" in word and word.partition("=")[0] in groups]
    try:
        with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
            config: Any = OmegaConf.to_container(
                hydra.compose("config", [word.partition(",")[0] for word in choices])
            )
    except HydraException:
        return []
    return [*sorted(groups), *(key for key in flatten(config) if not key.endswith("_target_"))]


def _flags_last(words: list[str]) -> list[str]:
    """The words as Hydra's parser needs them: it takes no override after a flag that follows one."""

    def refuse(message: str) -> NoReturn:
        raise ValueError(f"{message}; settings are written KEY=VALUE, and --help lists them.")

    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("overrides", nargs="*")
    for names in _SWITCHES.split():
        parser.add_argument(*names.split("/"), action="store_true")
    for names in _OPTIONS.split():
        parser.add_argument(*names.split("/"), nargs="?")
    parser.error = refuse  # type: ignore[method-assign]
    given = parser.parse_intermixed_args(words)
    flags = [word for word in words if word not in given.overrides]
    if given.config_dir and given.config_name and not given.config_path:
        flags.append(
            f"--config-name={register(given.config_dir, given.config_name, given.overrides, config_folder())}"
        )
    elif given.config_dir and Path(given.config_dir, "config.yaml").is_file():
        print(
            f"note: config.yaml in {given.config_dir} is used only with --config-name config.",
            file=sys.stderr,
        )
    return [*given.overrides, *flags]


def main() -> None:
    """Run the command in `sys.argv`. A user's mistake ends in one line and exit status 1."""
    wants_traceback = os.environ.get(_FULL_ERROR) == "1"
    os.environ[_FULL_ERROR] = "1"  # Hydra then raises an error instead of printing it
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a label that the terminal cannot show must not end a run
    try:
        sys.argv[1:] = _flags_last(sys.argv[1:])
        job = partial(call_runner, "experiments.job:run_job")
        hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(job)()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    except (Exception, LoneJobError) as caught:
        error = (isinstance(caught, LoneJobError) and caught.__cause__) or caught
        message = None if wants_traceback else describe_mistake(error, _known_keys)
        if message is None:
            raise error from error.__cause__
        print(f"error: {message}", file=sys.stderr)
        sys.exit(1)
    finally:
        if not wants_traceback:
            del os.environ[_FULL_ERROR]


if __name__ == "__main__":
    main()
