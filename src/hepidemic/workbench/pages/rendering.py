"""Templates to HTML. Every value is escaped, and charts go to the browser as their Vega-Lite definitions."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from hepidemic import limits
from hepidemic.errors import HepidemicError
from hepidemic.report.diagram import Diagram, to_svg
from hepidemic.report.document import Figure
from hepidemic.report.html import templates
from hepidemic.report.numbers import rough, short
from hepidemic.workbench.entries import DISTRIBUTIONS
from hepidemic.workbench.problems import MENUS, labelled, line_of, reworded
from hepidemic.workbench.workspace import Workspace


@dataclass(frozen=True)
class Editor:
    name: str
    file: str
    text: str
    base: str  # the text that the typing began from
    error: HepidemicError | None = None
    line: int | None = None


def editor(space: Workspace, name: str, text: str, file: str) -> Editor:
    """A file's text, or the draft of it that was refused."""
    if draft := space.drafts.get(name):
        line = line_of(draft.error, draft.text, draft.file)
        return Editor(name, draft.file, draft.text, draft.base or text, draft.error, line)
    return Editor(name, file, text, text)


def typable(value: float) -> str:
    """A number for a field, in a form that reads back the same way in any country."""
    if 1e4 <= abs(value) < 1e13:
        return f"{value:,.0f}".replace(",", " ")
    return f"{value:.{6 if abs(value) >= 0.01 else 4}g}".replace("e-0", "e-")


def _drawing(figure: Figure) -> Markup:
    if isinstance(figure.drawing, Diagram):
        return Markup(to_svg(figure.drawing))
    text = json.dumps(figure.drawing, separators=(",", ":"), allow_nan=False)
    # In single quotes, the many double ones of JSON need no escaping.
    return Markup("<div class='chart' data-chart='{}'></div>".format(text.replace("&", "&amp;").replace("'", "&#39;")))


def _sentence(text: str) -> str:
    """A message as a sentence. One that opens with a name from the user's file keeps that name's case."""
    first = text.partition(" ")[0]
    plain = first in ("the", "this", "there", "a", "an", "no", "too", "unknown", "expected", "every", "each", "it")
    return f"{text[0].upper() + text[1:] if plain else text}{'' if text.endswith(('.', '?')) else '.'}"


@cache
def _environment() -> jinja2.Environment:
    environment = templates(Path(__file__).parents[1] / "templates")
    environment.auto_reload = False
    environment.filters.update(labelled=labelled, reworded=reworded)
    environment.filters.update(rough=rough, sentence=_sentence, short=short, typable=typable)
    environment.globals["figure_role"] = "group"  # a chart has buttons, which an image would hide from a screen reader
    environment.globals.update(distributions=DISTRIBUTIONS)
    environment.globals.update(drawing=_drawing, menu_titles=MENUS, upload_limit=limits.DATA_BYTES)
    return environment


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


def problem(space: Workspace, error: HepidemicError) -> str:
    return space.without_paths(render("problem.html", error=error))
