"""What a user takes away."""

import io
import re
import zipfile
from dataclasses import dataclass

from hepidemic.errors import InputError
from hepidemic.files.atomic import MANIFEST
from hepidemic.report.workbook import to_workbook
from hepidemic.report.write import write_pages, write_report
from hepidemic.workbench import bundle
from hepidemic.workbench.workspace import Workspace

KINDS = ("report", "workbook", "everything", "bundle")


@dataclass(frozen=True)
class Download:
    name: str
    content: bytes
    media_type: str


def download(space: Workspace, kind: str) -> Download:
    revision = space.revision
    stem = re.sub(r"[\W_]+", "-", revision.tables.get("title", "").lower())[:60].strip("-") or "study"
    if kind == "bundle":
        if not revision.is_set_up or revision.missing:
            raise InputError("there is no whole study to bundle yet", hint="Choose the data and the model first.")
        return Download(f"{stem}-bundle.zip", bundle.pack(revision), "application/zip")
    if not (outcome := space.results()):
        raise InputError("there are no results for the study as it stands", hint="Run it first.")
    if kind == "workbook":
        media_type = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
        return Download(f"{stem}-tables.xlsx", to_workbook(outcome.front, outcome.sections), media_type)
    with space.scratch() as scratch:
        if kind == "report":
            page = write_pages(outcome.front, outcome.sections, {}, scratch / "out", [])
            content = space.without_paths(page.read_text(encoding="utf-8")).encode()
            return Download(f"{stem}-report.html", content, "text/html")
        folder, buffer = write_report(outcome.results, scratch / "out", workbook=True).parent, io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(folder.rglob("*")):
                if path.is_file() and path.name != MANIFEST:
                    archive.write(path, path.relative_to(folder))
        return Download(f"{stem}-results.zip", buffer.getvalue(), "application/zip")
