"""The last release as a peer."""

import atexit
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from scripts.benchmarks.fresh import run_fresh
from scripts.benchmarks.harness import Skip

RELEASE = "222538c"


@cache
def release_folder(release: str = RELEASE) -> Path:
    """The release's files, taken from this clone's history."""
    folder = Path(tempfile.mkdtemp(prefix="tensorreg-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive = subprocess.run(["git", "archive", release], cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        raise Skip(f"needs a clone whose history has commit {release}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def under_release(code: str, *args: str, release: str = RELEASE) -> Any:
    """`run_fresh`, with the release's packages in place of this checkout's."""
    return run_fresh(f"import sys; sys.path.insert(0, {str(release_folder(release))!r})\n{code}", *args)
