"""Sections as one self-contained page. It holds no script, and fetches nothing."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from markupsafe import Markup

from hepidemic import __version__
from hepidemic.errors import Notice
from hepidemic.report.document import Equation, Section, Symbol
from hepidemic.report.findings import Finding
from hepidemic.report.typeset import MathML, equation

_MOST_ROWS = 60


@dataclass(frozen=True)
class Front:
    """What a report opens with."""

    title: str
    about: str
    findings: Sequence[Finding]
    warnings: Sequence[Notice]


def _mathematics(line: Equation) -> Markup:
    return Markup("<wbr>".join(f'<math displaystyle="true">{part}</math>' for part in equation(line, MathML())))


def to_html(front: Front, sections: Sequence[Section], drawings: Mapping[int, str]) -> str:
    """`drawings` holds each figure's SVG, by the figure's `id`."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # Each chart numbers its clipping paths from one, and they must not collide on the page.
    inline = {
        key: re.sub(r'( id="|"url\(#)(clip|gradient)', rf"\1figure{n}-\2", svg)
        for n, (key, svg) in enumerate(drawings.items())
    }
    return environment.get_template("report.html").render(
        front=front,
        sections=sections,
        version=__version__,
        most_rows=_MOST_ROWS,
        kind=lambda block: type(block).__name__,
        is_symbol=lambda cell: isinstance(cell, Symbol),
        mathematics=_mathematics,
        drawing=lambda figure: Markup(inline[id(figure)]),
    )
