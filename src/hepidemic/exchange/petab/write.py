"""The files of a PEtab version 1 problem, checked by PEtab's own library before any is kept."""

import csv
import io
import json
import logging
import tempfile
from collections.abc import Mapping, Sequence
from logging.handlers import BufferingHandler
from pathlib import Path

from hepidemic.errors import ComputationError, missing_extra
from hepidemic.model.printing import number_text

Rows = Sequence[Mapping[str, str | float]]


def petab_files(name: str, sbml: bytes, tables: Mapping[str, Rows]) -> dict[str, bytes]:
    """Each file by its name. The problem file, called `name`, comes last."""
    stem = Path(name).stem
    names = {kind: f"{stem}_{kind}.tsv" for kind in tables} | {"sbml": f"{stem}_model.xml"}
    lists = [f"{kind.removesuffix('s')}_files: [{json.dumps(names[kind])}]" for kind in names if kind != "parameters"]
    lines = ["format_version: 1", f"parameter_file: {json.dumps(names['parameters'])}", "problems:", f"- {lists[0]}"]
    files = {names[kind]: _tsv(rows) for kind, rows in tables.items()} | {names["sbml"]: sbml}
    files[name] = "".join(f"{line}\n" for line in [*lines, *(f"  {entry}" for entry in lists[1:])]).encode()
    _lint(files, name)
    return files


def _tsv(rows: Rows) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), delimiter="\t", lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({k: v if isinstance(v, str) else number_text(float(v)) for k, v in row.items()} for row in rows)
    return text.getvalue().encode()


def _lint(files: Mapping[str, bytes], name: str) -> None:
    try:
        from petab import v1
    except ImportError:
        raise missing_extra("exchange", "PEtab") from None
    logger, complaints = logging.getLogger("petab"), BufferingHandler(1000)
    logger.addHandler(complaints)
    try:
        with tempfile.TemporaryDirectory() as folder:
            for file, content in files.items():
                Path(folder, file).write_bytes(content)
            faulty = v1.lint_problem(v1.Problem.from_yaml(str(Path(folder, name))))
    finally:
        logger.removeHandler(complaints)
    if faulty:
        reasons = [record.getMessage() for record in complaints.buffer if record.levelno >= logging.ERROR]
        raise ComputationError("PEtab's own checks refuse the problem", place=name, hint="\n".join(reasons[:3]))
