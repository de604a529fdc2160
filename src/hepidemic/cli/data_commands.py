"""The commands that take a data file."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import hepidemic as hp
from hepidemic.cli.options import Json, ModelName, Out, pairs
from hepidemic.errors import counted, listing

File = Annotated[Path, Parameter(help="A CSV file, workbook or HTML table, as it was exported.")]


@Parameter(name="*", group="Only if the file leaves a doubt")
@dataclass(frozen=True, kw_only=True)
class Doubts:
    time: Annotated[str | None, Parameter(help="The column of times.")] = None
    value: Annotated[str | None, Parameter(help='The series wanted. "total" adds them all.')] = None
    where: Annotated[
        list[str] | None, Parameter(help="COLUMN=LABEL: keep only these rows. Repeats.", consume_multiple=True)
    ] = None
    by: Annotated[str | None, Parameter(help="A column: give one series for each of its labels.")] = None
    kind: Annotated[Literal["incidence", "cumulative", "prevalence"], Parameter(help="What the values are.")] = (
        "incidence"
    )
    period: Annotated[
        Literal["day", "week", "month", "quarter", "year"] | None, Parameter(help="Pick, or add up to, this period.")
    ] = None
    sheet: Annotated[str | None, Parameter(help="The name or number of one sheet.")] = None
    year: Annotated[int | None, Parameter(help="The year, if the file does not give it.")] = None
    empty: Annotated[
        Literal["zero", "missing"] | None, Parameter(help="What an empty cell, a dash or an absent row means.")
    ] = None
    decimal: Annotated[Literal["point", "comma"] | None, Parameter(help="The decimal mark.")] = None
    dates: Annotated[
        Literal["day-first", "month-first", "year-first"] | None, Parameter(help="How to read 01/02/20.")
    ] = None
    weeks: Annotated[Literal["iso", "mmwr"] | None, Parameter(help="How weeks are numbered.")] = None
    years: Annotated[str | None, Parameter(help="Financial years, such as from-april or to-june.")] = None
    encoding: Annotated[str | None, Parameter(help="The text's encoding, such as gbk.")] = None

    def arguments(self) -> dict[str, Any]:
        return asdict(self) | {"where": pairs(self.where, "--where")}


_NONE = Doubts()


def _population(text: str) -> float | Path:
    """A number, or else a file."""
    from hepidemic.files.numbers import typed_number

    if Path(text).is_file() or not text.lstrip("+-")[:1].isdigit():
        return Path(text)
    return typed_number(text, "--population", whole=True)


def new(
    file: File,
    /,
    *,
    model: ModelName,
    population: Annotated[
        str, Parameter(help="The people that the counts come from, such as 6,100,000, or a file of populations.")
    ],
    out: Annotated[Path, Parameter(help="The study file to write. The default is study.toml.")] = Path("study.toml"),
    force: Annotated[bool, Parameter(help="Replace the study file if it exists.")] = False,
    doubts: Doubts = _NONE,
    json: Json = False,
) -> None:
    """Write a commented study for your own data, ready to run."""
    from hepidemic.cli import terminal

    with terminal.showing_progress():
        made = hp.new_study(
            file, model=model, population=_population(population), out=out, overwrite=force, **doubts.arguments()
        )
    if json:
        return terminal.print_json(made.to_dict())
    series, choices = made.series, made.choices
    print(
        f"Read {f'each {doubts.by}' if doubts.by else series.name}: {counted(len(series.values), 'period')}, from "
        f"{series.extent()}."
    )
    for region, source in made.populations.items():
        print(f"The population{f' of {region}' * bool(region)} is {source}.")
    print(
        f"The study observes {choices.observe}, and estimates {listing(choices.estimate)}"
        f"{' for each year' * bool(choices.vary)}."
    )
    terminal.print_sections([], made.warnings)
    return print(f"Wrote {out}. Check its assumptions, then: hepidemic run {out}")


def read(
    file: File,
    /,
    *,
    population: Annotated[
        str | None, Parameter(help="For a line list's rates: a number, or a file of populations.")
    ] = None,
    out: Out = None,
    doubts: Doubts = _NONE,
    json: Json = False,
) -> None:
    """Show how a data file is understood."""
    from hepidemic.cli import terminal
    from hepidemic.report.sections.data import reading_sections

    result = hp.read(file, population=None if population is None else _population(population), **doubts.arguments())
    terminal.deliver(result, lambda: reading_sections(result), result.all_warnings, out, json=json)


def trend(
    file: File,
    /,
    *,
    upper: Annotated[float | None, Parameter(help="The logistic curve's upper bound. The default is none.")] = None,
    ahead: Annotated[int | None, Parameter(help="Periods to project. The default is as many as there are.")] = None,
    out: Out = None,
    doubts: Doubts = _NONE,
    json: Json = False,
) -> None:
    """Fit the eleven trend curves to a series of counts, rates or indices."""
    from hepidemic.cli import terminal
    from hepidemic.report.sections.data import trend_section

    result = hp.trend(hp.read(file, rates=True, **doubts.arguments()).only(), upper=upper, ahead=ahead)
    terminal.deliver(result, lambda: [trend_section(result)], result.warnings, out, json=json)
