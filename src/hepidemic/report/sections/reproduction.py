"""A paper's claims: what reproduces, what differs and why, and the tables and figures that it asks for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle, groupby, zip_longest
from typing import Any

import numpy as np

from hepidemic.errors import listing
from hepidemic.papers.result import (
    NOT_PRINTED,
    Chart,
    ChartCurve,
    Claim,
    Exhibit,
    Explanation,
    Grid,
    Reproduction,
    Value,
    Verdict,
)
from hepidemic.report import charts
from hepidemic.report.charts import INK, PALETTE, Plot, Spec, quantity
from hepidemic.report.document import Block, Cell, Details, Exact, Figure, Finding, Front, Heading, Section, Table
from hepidemic.report.numbers import short
from hepidemic.report.sections.data import reading_sections
from hepidemic.report.sections.model import model_section
from hepidemic.study import Results

FrontOf = Callable[[Results], Front]
SectionsOf = Callable[[Results], list[Section]]


def exhibit_sections(result: Reproduction, front_of: FrontOf, sections_of: SectionsOf) -> list[Section]:
    """The tables and figures that a claims file asks for."""
    parts: list[tuple[str, list[Block]]] = []
    for each in result.exhibits:
        if each.title or not parts:
            parts.append((each.title or "Tables and figures", []))
        name, blocks = parts[-1]
        if each.text:
            blocks.append(each.text)
        if each.chart:
            blocks.append(Figure(name, each.chart.caption, _drawing(each.chart)))
        if each.table:
            blocks.append(_table(name, each.table))
        if each.cases:
            blocks += [block for section in reading_sections(each.cases) for block in section.blocks]
        if each.study:
            blocks += _study(each, result.studies[each.study], front_of, sections_of)
    return [Section(*part) for part in parts]


def _table(name: str, grid: Grid) -> Table:
    cells = zip(grid.rows, *(column.tolist() for column in grid.columns.values()), strict=True)
    return Table(name, grid.caption, [grid.heading, *grid.columns], list(cells), digits=4 + (len(grid.columns) < 6))


def _study(exhibit: Exhibit, results: Results, front_of: FrontOf, sections_of: SectionsOf) -> Iterator[Block]:
    front, sections = front_of(results), {s.title: s for s in sections_of(results)} if exhibit.sections else {}
    for title in exhibit.sections:
        yield Heading(title)
        if title in sections:
            yield from sections[title].blocks
        else:
            yield f"The study has just {listing(sections, 30)}."
    notes = [each.sentence for each in front.findings] + [f"Warning: {each.message}" for each in front.warnings]
    closing = f"For its whole report, use hepidemic run on {results.study.path.name}. For a packaged paper, "
    closing += "hepidemic reproduce --copy writes that file."
    yield Details(f"Findings and warnings of the study: {front.title}", [*notes, closing])


def _axis(title: str, curves: Sequence[ChartCurve], ticks: int) -> Spec:
    """Years have no thousands mark."""
    x = np.concatenate([curve.x for curve in curves])
    years = not title and bool(((x > 1000) & (x < 3000)).all())
    axis = charts.Timeline(0, np.inf).axis if years else quantity(title or None, nice=False)
    return axis | {"axis": axis["axis"] | {"tickCount": ticks}, "scale": axis["scale"] | {"padding": 6}}


def _drawing(chart: Chart) -> Spec:
    if chart.bars:
        return charts.bars(chart.bars.rows, chart.bars.columns, chart.axes[0])
    count, plots = len(chart.panels), []
    columns = 3 if count > 4 else 2
    size = {} if count == 1 else {"width": 620 // columns - 30, "height": 360 // columns}
    for title, curves in chart.panels.items():
        y = quantity(chart.axes[1] or None, zero=count < 3, log=chart.log)
        plot = Plot(_axis(chart.axes[0], curves, 8 if count == 1 else 4), y, title=title or None, **size)
        # A band has the colour of the line of its name, and the first set of points is black.
        drawn = dict.fromkeys(curve.label for kind in ("line", "band") for curve in curves if curve.kind == kind)
        dotted = [curve.label for curve in curves if curve.label not in drawn]
        colours = dict(zip([*drawn, *dotted[1:]], cycle(PALETTE))) | dict.fromkeys(dotted[:1], INK)
        for curve in curves:
            values, colour = np.where(curve.y > 0, curve.y, np.nan) if chart.log else curve.y, colours[curve.label]
            if curve.high is not None:
                plot.band(curve.x, values, curve.high, colour, curve.label, opacity=0.18)
            else:
                (plot.line if curve.kind == "line" else plot.points)(curve.x, values, colour, curve.label)
        plots.append(plot if chart.level is None else plot.level(chart.level))
    return charts.panels(plots, columns)


_WORDS: dict[Verdict, tuple[str, str]] = {
    "reproduces": ("reproduces", "reproduce"),
    "reproduces_under_reading": ("reproduces under a reading", "reproduce under a reading"),
    "differs": ("differs", "differ"),
    "not_checkable": ("not checkable", "are not checkable"),
}
_TITLES = {"printed": "Printed", "computed": "Recomputed", "under_reading": "Under the reading"}
_MOST_NAMED = 8
_DIGITS = 6


def _name(claim: Claim, paper: str) -> str:
    return claim.id.removeprefix(f"{paper}.")


def _items(value: Value) -> Sequence[float | str | None]:
    return [*value] if isinstance(value, list) else [value]


def _tally(result: Reproduction) -> str:
    counts = {verdict: len(result.with_verdict(verdict)) for verdict in _WORDS}
    parts = [f"{n} {_WORDS[verdict][n != 1]}".replace("1 not", "1 is not") for verdict, n in counts.items() if n]
    causes = [claim.cause for claim in result.with_verdict("differs")]
    known = listing(f"{cause} for {causes.count(cause)}" for cause in ("demonstrated", "inferred") if cause in causes)
    total, why = sum(counts.values()), f" Of those that differ, the cause is {known}." if known else ""
    return f"Of {total} printed claim{'s' if total != 1 else ''}, {listing(parts)}.{why}" if total else ""


def _brief(value: Value, digits: int = _DIGITS) -> str:
    words = [each if isinstance(each, str) else short(each, digits) for each in _items(value)]
    return "" if value is None else "; ".join(words) if len(words) <= 2 else f"{words[0]}; {len(words) - 1} more"


def _findings(result: Reproduction) -> list[str]:
    """The file's own summary, or else what reproduces and each difference."""
    if result.summary:
        return list(result.summary)
    agreeing = [_name(claim, result.paper) for claim in result.with_verdict("reproduces")]
    sentences = [f"What reproduces: {listing(agreeing, _MOST_NAMED)}."] if agreeing else []
    for claim in result.with_verdict("differs")[:_MOST_NAMED]:
        titles = listing(f'"{result.readings[name].title}"' for name in claim.readings)
        unknown = "No cause is shown." + (" See its leads." if claim.leads else "")
        cause = unknown if claim.cause == "not_found" else f"The cause is {claim.cause}: {titles}."
        numbers = f": the paper has {_brief(claim.printed, 12)}, and we find {_brief(claim.computed)}"
        sentences.append(f"{_name(claim, result.paper)} differs{numbers * bool(_form(claim))}. {cause}")
    return sentences


def _leads(claim: Claim, paper: str) -> list[Block]:
    return [f"Leads on {_name(claim, paper)}: {' '.join(claim.leads)}"] if claim.leads else []


def reproduction_front(result: Reproduction) -> Front:
    """The opening of a paper's report, with the count of each verdict."""
    sentences = [_tally(result) or "The paper prints none of these values.", *_findings(result)]
    tiles = [
        (str(len(found)), words[len(found) != 1]) for v, words in _WORDS.items() if (found := result.with_verdict(v))
    ]
    # A finding carries one figure for the top of the page, so a short list of sentences shows fewer of them.
    findings = [Finding(text, *tile) for text, tile in zip_longest(sentences, tiles, fillvalue=()) if text]
    findings = findings if len(tiles) <= len(sentences) else [Finding(text) for text in sentences]
    return Front(
        result.title, ". ".join(filter(None, [result.citation.rstrip("."), result.about])), findings, result.warnings
    )


def verdict_sections(result: Reproduction, *, in_full: bool) -> list[Section]:
    """For a terminal: a line for each printed claim, or `in_full`, every number of every claim."""
    if in_full:
        blocks = list(_compared(list(result.claims.values()), result.paper, "", verdicts=True))
        return [Section(result.title, [*blocks, *(b for item in result.readings.items() for b in _reading(*item))])]

    rows = [
        [
            _name(c, result.paper),
            _brief(c.printed, 12),
            *map(_brief, (c.computed, c.under_reading)),
            " + ".join(c.readings),
            _outcome(c),
        ]
        for v in _WORDS
        for c in result.with_verdict(v)
    ]
    columns = ["Claim", "Printed", "Recomputed", "Under the reading", "Reading", "Verdict"]
    table = Table("", "For all the numbers of a claim, add --claim NAME.", columns, rows)
    others = sum(claim.reference for claim in result.claims.values())
    closing = [f"The report and --json also hold {others} values that the paper does not print."] if others else []
    key = "; ".join(f"{name} ({each.title})" for name, each in result.readings.items() if each.matched)
    reasons = [f"{_name(c, result.paper)} is not checkable. {c.reason}" for c in result.with_verdict("not_checkable")]
    leads = [block for claim in result.claims.values() for block in _leads(claim, result.paper)]
    words = [key and f"The readings: {key}.", *reasons, *leads, _tally(result), *result.summary, result.about, *closing]
    return [Section(result.title, [table, *filter(None, words)])]


def _outcome(claim: Claim) -> str:
    shown = claim.cause == "inferred" or (claim.cause == "demonstrated" and claim.verdict == "differs")
    return "not printed" if claim.reference else _WORDS[claim.verdict][0] + (f", cause {claim.cause}" if shown else "")


def _form(claim: Claim) -> int:
    """0 for words, 1 for a number and 2 for a list."""
    values = [getattr(claim, key) for key in _TITLES]
    return 2 if any(isinstance(v, list) for v in values) else int(not any(isinstance(v, str) for v in values))


def _compared(claims: Sequence[Claim], paper: str, name: str, *, verdicts: bool = False) -> Iterator[Block]:
    """Claims in words share a table, as do those of one number, and a list has its own. Notes follow their table."""
    for form, group in groupby(sorted(claims, key=_form), _form):
        alike = list(group)
        tables = [[claim] for claim in alike] if form == 2 else [alike]
        for own in tables:
            columns = {
                title: [getattr(claim, key) for claim in own]
                for key, title in _TITLES.items()
                if any(getattr(claim, key) is not None for claim in own)
            }
            if form and any(claim.tolerance is not None for claim in own):
                columns["Margin"] = [claim.tolerance for claim in own]
            if form == 2:
                series = {title: _shown(title, _items(value)) for title, (value,) in columns.items()}
                yield _own_table(own[0], paper, series)
            else:
                columns = {title: _shown(title, values) for title, values in columns.items()}
                if any(claim.readings for claim in own):
                    columns["Reading"] = ["+".join(claim.readings) for claim in own]
                if verdicts or any(claim.cause not in (None, "not_found") for claim in own):
                    columns["Verdict"] = [_outcome(claim) for claim in own]
                rows = [[_name(c, paper), c.about, *cells] for c, *cells in zip(own, *columns.values(), strict=True)]
                yield Table(f"claims-{name}", "", ["Claim", "What", *columns], rows, digits=_DIGITS)
            for claim in own:
                if notes := f"{claim.reason.removeprefix(NOT_PRINTED)} {claim.note}".strip():
                    yield f"{_name(claim, paper)}: {notes}"
                yield from _leads(claim, paper)


def _shown(title: str, values: Sequence[Any]) -> list[Any]:
    """A printed number keeps all its digits, and a margin needs two."""
    digits = {"Printed": 12, "Margin": 2}.get(title)
    return [Exact(f"{v:.{digits}g}") if digits and isinstance(v, float) else v for v in values]


def _own_table(claim: Claim, paper: str, series: Mapping[str, Sequence[Cell]]) -> Table:
    count, name = max(map(len, series.values())), _name(claim, paper)
    labels = claim.labels if len(claim.labels) == count else [str(i + 1) for i in range(count)]
    reading = f" The reading is {'+'.join(claim.readings)}." if claim.readings else ""
    caption = (
        f"{name}: {claim.about.rstrip('.')}.{f' Verdict: {_outcome(claim)}.' if not claim.reference else ''}{reading}"
    )
    if count <= 8:
        rows = [[title, *values, *[None] * (count - len(values))] for title, values in series.items()]
        return Table(f"claim-{name}", caption, ["", *labels], rows, digits=_DIGITS - (count > 4))
    return Table(f"claim-{name}", caption, ["", *series], list(zip_longest(labels, *series.values())), digits=_DIGITS)


def _reading(name: str, reading: Explanation) -> list[Block]:
    count = len(reading.matched)
    kind = f" (a {reading.kind}{', inferred' if reading.inferred else ''})" if count or reading.inferred else ""
    evidence = f" This helps to account for {count} claim{'s' if count > 1 else ''}." if count else ""
    return [Heading(f"{name}. {reading.title}{kind}"), reading.about + evidence]


def reproduction_sections(result: Reproduction, front_of: FrontOf, sections_of: SectionsOf) -> list[Section]:
    """The sections of a paper's report.

    The two functions give a study's own report, from which an exhibit may borrow.
    """

    def claims(verdict: Verdict, title: str, opening: str) -> list[Section]:
        found = result.with_verdict(verdict)
        return [Section(title, [opening, *_compared(found, result.paper, verdict)])] if found else []

    explanations = [block for item in result.readings.items() for block in _reading(*item)]
    references = [claim for claim in result.claims.values() if claim.reference]
    everything = [
        [c.id, c.about, label, *values, " + ".join(c.readings), c.verdict, c.cause or ""]
        for c in result.claims.values()
        for label, *values in zip_longest(c.labels, *map(_items, (c.printed, c.computed, c.under_reading, c.tolerance)))
    ]
    columns = ["Id", "What", "Item", "Printed", "Computed", "Under reading", "Tolerance", "Reading", "Verdict", "Cause"]
    model = model_section(result.model)
    sections = [
        *claims(
            "reproduces",
            "What reproduces",
            "Recomputed values are what the printed equations and parameters give. These agree with the paper, within "
            "the margin, which is its rounding unless the claims file sets another. An equation holds if it is exact "
            "at random values.",
        ),
        *claims(
            "reproduces_under_reading",
            "What reproduces under a reading",
            "These agree once the text is read in a way that is explained below.",
        ),
        *claims(
            "differs",
            "What differs",
            "These do not follow from the model as we copied it. A cause is demonstrated where the stated changes give "
            "the printed number, within the margin. It is inferred where a change was itself chosen to fit. A lead is "
            "only a guess.",
        ),
        *([Section("Readings and slips", explanations)] if explanations else []),
        *claims("not_checkable", "What cannot be checked", "That is no sign that these are wrong."),
        *exhibit_sections(result, front_of, sections_of),
        Section(model.title, [*model.blocks, Table("claims", "", columns, everything, shown=False)]),
    ]
    if references:
        blocks = list(_compared(references, result.paper, "reference"))
        opening = "The paper does not print these. They are for testing another implementation."
        sections.append(Section("Reference values", [opening, Details(f"{len(references)} reference values", blocks)]))
    return sections
