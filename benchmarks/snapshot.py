"""Store what a change that only reshapes the code must not move, or compare with what was stored.

    python benchmarks/snapshot.py BEFORE              # at the old commit
    python benchmarks/snapshot.py AFTER BEFORE        # at the new one: prints any difference, and then exits with 1

A snapshot holds every `--help`, and `results.json` and the report's text for both demos, the five papers and one
PEtab problem. `--only NAME` takes a part. The clock can cut algebra short, so use an idle machine.
"""

import argparse
import contextlib
import difflib
import io
import json
import sys
import tempfile
from pathlib import Path

import lxml.html

from hepidemic.cli import main

ROOT = Path(__file__).parents[1]
PETAB = ROOT.parent / "shared/suites/petab/Bertozzi_PNAS2020/problem.yaml"
RUNS = {
    **{virus: ["demo", virus] for virus in ("hcv", "hbv")},
    **{paper: ["reproduce", paper] for paper in ("jia2019", "shen2015", "sunday_sacr", "wang2020", "zhang2015")},
    "petab": ["run", str(PETAB)],
}


def printed(*arguments: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        if code := main(list(arguments)):
            sys.exit(f"hepidemic {' '.join(arguments)} ended with {code}")
    return text.getvalue()


def texts_of(name: str) -> dict[str, str]:
    if name == "help":
        commands = json.loads((ROOT / "tests/format1/public.json").read_text(encoding="utf-8"))["commands"]
        return {"help.txt": printed("--help") + "".join(printed(command, "--help") for command in commands)}
    with tempfile.TemporaryDirectory() as folder:
        printed(*RUNS[name], "--out", folder, "--workers", "1")
        page = lxml.html.fromstring((Path(folder) / "report.html").read_text(encoding="utf-8"))
        words = [text.strip() for text in page.xpath("//body//text()[not(parent::script or parent::style)]")]
        results = json.loads((Path(folder) / "results.json").read_text(encoding="utf-8"))
    found = {f"{name}.json": json.dumps(results, indent=1), f"{name}.txt": "\n".join(filter(None, words))}
    return {file: text.replace(str(ROOT), "") for file, text in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("before", type=Path, nargs="?")
    parser.add_argument("--only", action="append", choices=["help", *RUNS])
    given, moved = parser.parse_args(), False
    given.folder.mkdir(parents=True, exist_ok=True)
    for name in given.only or ["help", *(name for name in RUNS if name != "petab" or PETAB.exists())]:
        for file, text in texts_of(name).items():
            (given.folder / file).write_text(text, encoding="utf-8")
            if given.before:
                old = (given.before / file).read_text(encoding="utf-8")
                changes = list(difflib.unified_diff(old.splitlines(), text.splitlines(), lineterm="", n=1))
                print(f"{file}: {'MOVED' if changes else 'the same'}", *changes[2:40], sep="\n", flush=True)
                moved |= bool(changes)
    sys.exit(moved)
