import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Makes a .venv whose pip only writes down what it is asked for.
PYTHON = f"""#!/bin/sh
[ "$2" = venv ] || exec {sys.executable} "$@"
rm -rf .venv; mkdir -p .venv/bin; ln -s {Path(sys.executable).resolve()} .venv/bin/python
printf '#!/bin/sh\\necho "$@" >> asked\\n' > .venv/bin/pip; chmod +x .venv/bin/pip
"""


@pytest.fixture
def bootstrap(tmp_path):
    (tmp_path / "scripts").mkdir(), (tmp_path / "pyproject.toml").touch()
    shutil.copy(ROOT / "scripts/bootstrap", tmp_path / "scripts")
    for name, text in (("new", PYTHON), ("old", '#!/bin/sh\n[ "$1" = -V ] && echo Python 3.9.2\n')):
        (tmp_path / name).write_text(text), (tmp_path / name).chmod(0o755)

    def call(*words, driver="580.1", capability="9.0", **settings):
        smi = f'#!/bin/sh\ncase "$1" in *driver*) echo {driver};; *) echo {capability};; esac\n'
        (tmp_path / "nvidia-smi").write_text(smi), (tmp_path / "nvidia-smi").chmod(0o755)
        (tmp_path / "asked").write_text("")
        command = [tmp_path / "scripts/bootstrap", *words]
        environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", **settings}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        return done.returncode, done.stderr, (tmp_path / "asked").read_text()

    return call


def test_an_old_python_is_named_and_leaves_nothing_in_the_way(bootstrap):
    status, said, _ = bootstrap(PYTHON="./old")
    assert status == 1 and "Python 3.9.2" in said
    assert bootstrap(PYTHON="./new")[0] == 0


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have one build of torch")
def test_the_chosen_torch_is_announced_and_test_tools_come_only_for_tests(bootstrap):
    _, said, asked = bootstrap(PYTHON="./new", TORCH="cpu")
    assert "CPU build" in said and "+cpu" in asked and "[all]" in asked and "dev" not in asked
    assert "[dev]" in bootstrap("dev")[2] and bootstrap() == (0, "", "")
    _, said, asked = bootstrap(PYTHON="./new", TORCH="cuda")
    assert "3 GB" in said and "torch==" in asked and "+cpu" not in asked


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have one build of torch")
@pytest.mark.parametrize("old", [{"driver": "550.54.15"}, {"capability": "7.0"}])
def test_cuda_13_is_not_fetched_for_an_old_driver_or_card(bootstrap, tmp_path, old):
    status, said, asked = bootstrap(PYTHON="./new", **old)
    assert (status, asked) == (1, "") and all(value in said for value in old.values())
    assert not (tmp_path / ".venv").exists()
    assert "torch==" in bootstrap(PYTHON="./new", ANY_DRIVER="1", **old)[2]
