"""A run that is killed, or whose disk fills, leaves the earlier output whole."""

import subprocess
import sys
from pathlib import Path

import pytest

from hepidemic.files.atomic import write_folder

OLD = {"report.html": b"old", "results.json": b"old", "tables/gone.csv": b"old"}
NEW = {"report.html": b"new" * 9000, "results.json": b"new", "tables/added.csv": b"new"}
KILLED = f"""
import os, pathlib, sys
from hepidemic.files.atomic import write_folder

left = [int(sys.argv[1])]
def die_in_time(event, _):
    if event in ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "ctypes.call_function"):
        left[0] -= 1
        if left[0] < 0:
            os._exit(9)
sys.addaudithook(die_in_time)
write_folder(pathlib.Path("out"), {NEW!r})
"""


def held():
    files = {path.relative_to("out").as_posix(): path for path in Path("out").rglob("*") if path.is_file()}
    return {name: path.read_bytes() for name, path in files.items() if not name.startswith(".")}


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere two folders cannot be exchanged in one step")
def test_a_run_killed_at_any_step_of_writing_leaves_one_whole_output(here):
    outcomes = []
    while not outcomes or outcomes[-1][0]:
        write_folder(Path("out"), OLD)
        outcomes.append((subprocess.run([sys.executable, "-c", KILLED, str(len(outcomes))]).returncode, held()))
        assert outcomes[-1] in ((9, OLD), (9, NEW), (0, NEW))
    assert (9, OLD) in outcomes
    assert (9, NEW) in outcomes


@pytest.mark.parametrize("others", [{}, {"notes.txt": b"mine"}])
def test_a_full_disk_leaves_the_earlier_output(here, others):
    pytest.importorskip("resource")
    write_folder(Path("out"), OLD)
    for name, content in others.items():
        Path("out", name).write_bytes(content)
    limited = KILLED.replace(
        "sys.addaudithook(die_in_time)", "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))"
    )
    outcome = subprocess.run([sys.executable, "-B", "-c", limited, "0"], capture_output=True, text=True)
    assert "cannot write the results" in outcome.stderr
    assert held() == OLD | others
    assert [path.name for path in here.rglob("*draft*")] == []
