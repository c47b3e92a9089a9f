import io
import re
import threading
import time

import pytest

from tensorreg.runtime.progress import showing_progress, stage, track


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(text, stream):
    deadline = time.monotonic() + 120
    while text not in stream.getvalue():
        assert time.monotonic() < deadline, stream.getvalue()
        time.sleep(0.002)


def test_quick_work_is_silent_and_leaves_no_thread(capsys):
    with showing_progress("fit", after=600):
        assert list(track(range(3), "Sweeps", verbose=True)) == [0, 1, 2]
    assert capsys.readouterr() == ("", "")
    assert "tensorreg-progress" not in [thread.name for thread in threading.enumerate()]


def test_a_log_gets_whole_lines_that_name_the_loops_under_way():
    log = io.StringIO()
    with showing_progress("model", after=0.005, stream=log):
        for fold in track("abc", "Folds"):
            for _ in track(iter(range(9)), "Sweeps"):
                break  # a loop that is left early must leave the line
            if fold == "b":
                with showing_progress("ridge"), stage("Gram matrix"):
                    wait_for("  model > Folds 2/3 > ridge > Gram matrix\n", log)
    assert all(re.fullmatch(r" +\d:\d\d:\d\d  model[ -~]*", line) for line in log.getvalue().splitlines())


def test_a_terminal_gets_one_line_which_is_erased_even_after_an_error():
    terminal = Terminal()
    with pytest.raises(KeyError), showing_progress("model", after=0, stream=terminal):
        wait_for("model\r", terminal)
        raise KeyError
    assert "\n" not in terminal.getvalue() and terminal.getvalue().endswith("\x1b[K")


def test_outside_a_block_only_verbose_shows_anything(capsys):
    with stage("Gram matrix"):
        list(track(range(2), "Sweeps"))
    assert capsys.readouterr().err == ""
    list(track(range(2), "Sweeps", verbose=True))
    assert "Sweeps" in capsys.readouterr().err
