"""What is compiled when, and what the user is told of it."""

import os
import runpy
import subprocess
import sys

import pytest
from numba import config

from telcocdn import compiling, load_scenario, simulate
from telcocdn.compiling import compiling_if_it_pays, expect
from tests.support.marks import thorough

KERNEL = "from telcocdn.jit import compiled\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Return a function that forgets what this process has done, and loads `double` afresh."""
    monkeypatch.delenv("TELCOCDN_ALWAYS_COMPILE")
    monkeypatch.setattr(config, "CACHE_DIR", "")
    (tmp_path / "kernel.py").write_text(KERNEL)

    def start():
        monkeypatch.setattr(compiling, "_process", compiling._Process())
        return runpy.run_path(str(tmp_path / "kernel.py"), run_name="__main__")["double"]

    return start


def test_a_job_compiles_once_it_is_large_and_later_small_ones_use_that(new_process, caplog):
    double = new_process()
    with compiling_if_it_pays():
        expect(5)
        assert (double(2), caplog.messages) == (4, [])
        expect(5)
        assert (double(3), double(0.5)) == (6, 1.0)
    (message,) = caplog.messages
    assert "This happens once" in message

    double = new_process()
    with compiling_if_it_pays():
        assert double(4) == 8
    assert (compiling._process.interpreted_s, caplog.messages) == (0, [message])


def test_many_small_jobs_end_up_compiled(new_process, caplog, monkeypatch):
    monkeypatch.setattr(compiling, "_PATIENCE_S", 0)
    double = new_process()
    for notices in 0, 1:
        with compiling_if_it_pays():
            assert (double(2), len(caplog.messages)) == (4, notices)


def test_a_user_can_insist_on_compiling(new_process, caplog, monkeypatch):
    monkeypatch.setenv("TELCOCDN_ALWAYS_COMPILE", "1")
    with compiling_if_it_pays():
        assert (new_process()(2), len(caplog.messages)) == (4, 1)


def test_without_a_folder_it_compiles_and_names_the_cure_on_a_pipe(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL + "print(double(21))\n")
    # Root may write to any folder, but cannot make one where a file is.
    (blocked := tmp_path / "__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    command = [sys.executable, tmp_path / "kernel.py"]
    done = subprocess.run(command, env=os.environ | homes, capture_output=True, text=True)
    assert done.stdout == "42\n", done.stderr
    assert "happens in every run" in done.stderr
    assert "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.parametrize(
    "command", ["plan diamond --planner cad", *thorough("simulate diamond --out out")]
)
def test_a_small_first_command_compiles_nothing(tmp_path, command):
    fresh = {"NUMBA_CACHE_DIR": str(tmp_path), "TELCOCDN_ALWAYS_COMPILE": ""}
    line = [sys.executable, "-m", "telcocdn", *command.split()]
    subprocess.run(line, cwd=tmp_path, env=os.environ | fresh, capture_output=True, check=True)
    assert not [*tmp_path.rglob("*.nbc")]


@pytest.mark.parametrize(
    ("planner", "setting"),
    [("cad", "viewing.duration=1 h"), ("joint", "planners.joint.time_limit=60s")],
)
def test_a_long_or_timed_run_is_machine_code_from_its_start(monkeypatch, planner, setting):
    monkeypatch.delenv("TELCOCDN_ALWAYS_COMPILE")
    monkeypatch.setattr(compiling, "_process", compiling._Process())
    monkeypatch.setattr(compiling, "_loads", lambda load, arguments: False)
    simulate(load_scenario("diamond", overrides=[setting]), planner)
    assert compiling._process.interpreted_s == 0
