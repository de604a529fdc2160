"""The tables and keys of a study file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FiniteFloat

from hepidemic.calendar import Unit, When
from hepidemic.data.options import Label, ReadOptions
from hepidemic.files.toml import TomlTable
from hepidemic.forecasting.forecast import Method
from hepidemic.inference.intervals import Intervals
from hepidemic.inference.noise import NoiseName
from hepidemic.model.schema import CostsTable, Definitions, LeverTable, Names, Parameters, Range

Settings = dict[str, FiniteFloat]


class SpanTable(TomlTable):
    """A span of calendar time."""

    from_: When = Field(alias="from")
    until: When


class DataTable(ReadOptions):
    """[data.NAME]: one series, how it is read, and what it measures."""

    file: str
    from_: When | None = Field(default=None, alias="from")
    until: When | None = None
    exclude: list[When | SpanTable] = []
    resample: Literal["day"] | None = None
    observe: str | None = None
    noise: NoiseName = "negative_binomial"
    dispersion: FiniteFloat | None = None
    sample_size: str | int | None = None
    at: Literal["start", "middle", "end"] = "start"
    source: str = ""


class VaryTable(TomlTable):
    """An entry of `vary`: a parameter that takes one value a year."""

    every: Literal["year"] = "year"
    smooth: bool | FiniteFloat = False


def _as_vary(entry: Any) -> Any:
    return {"every": entry} if isinstance(entry, str) else entry


class UnknownsTable(TomlTable):
    """What is estimated, in the keys that [fit] and [compare.NAME] share."""

    estimate: Names = []
    vary: dict[str, Annotated[VaryTable, BeforeValidator(_as_vary)]] = {}
    bounds: dict[str, Range] = {}
    priors: dict[str, Range | dict[str, Any]] = {}
    constraints: Names = []


class FitTable(UnknownsTable):
    """[fit]: what is estimated, and how its intervals are found."""

    intervals: Intervals = "laplace"
    within: float | None = Field(default=None, gt=1, le=1e10)
    starts: int = Field(default=16, ge=1)
    draws: int = Field(default=1000, ge=2)
    derive: Names = []


class RivalTable(UnknownsTable):
    """[compare.NAME]: another fit to the same data."""

    model: str | None = None
    set: Settings = {}
    observe: dict[str, str] = {}
    noise: dict[str, NoiseName] = {}


class SensitivityTable(TomlTable):
    """[sensitivity]: which inputs are varied, and which outputs are followed."""

    method: Literal["prcc", "sobol"] = "prcc"
    samples: int = 2000
    outputs: Names = ["r0"]
    ranges: dict[str, Range | dict[str, Any]] | list[str] | None = None
    until: When | None = None


class AnalysisTable(TomlTable):
    """[analysis]: R0, the equilibria and any bifurcation diagrams."""

    at: Settings = {}
    time: When | None = None
    contours: list[str] | dict[str, Range] | None = None
    bifurcate: dict[str, Range] = {}
    algebra_seconds: float = Field(default=5.0, ge=0, le=3600)


class BacktestTable(TomlTable):
    """The origins from which a forecast is tested, and how far ahead."""

    origins: int | list[When] = 5
    horizon: int | None = Field(default=None, ge=1)


class ForecastTable(TomlTable):
    """[forecast]: the reports that are expected if nothing changes."""

    until: When | None = None
    method: Method = "auto"
    seasons: bool = True
    holidays: list[str | list[When]] = []
    breaks: list[When] | dict[str, list[When]] = []
    backtest: bool | BacktestTable = True


class ChangeTable(TomlTable):
    """One of a scenario's changes, to a parameter, a lever or a flow."""

    parameter: str | None = None
    lever: str | None = None
    flow: str | None = None
    to: FiniteFloat | None = None
    times: FiniteFloat | None = None
    per_year: FiniteFloat | None = None
    reach: FiniteFloat | None = None
    among: str | None = None
    from_: When | None = Field(default=None, alias="from")
    until: When | None = None
    over: float = Field(default=0, ge=0, le=1000)


class ScenarioTable(TomlTable):
    """[scenarios.NAME]: some changes, and the scenarios that come with them."""

    about: str = ""
    include: Names = []
    changes: list[ChangeTable] = []


class TargetsTable(TomlTable):
    """[targets]: the elimination targets against which the scenarios are judged."""

    virus: Literal["hbv", "hcv"] | None = None
    file: str | None = None
    probability: float = Field(default=0.5, gt=0, le=1)


class MixTable(TomlTable):
    """The levers that may move and when, in the keys that [search] and [budget] share."""

    include: Names = []
    levers: Names | dict[str, FiniteFloat] | None = None
    from_: When | None = Field(default=None, alias="from")
    over: float = Field(default=0, ge=0, le=1000)


class SearchTable(MixTable):
    """[search]: the least scale-up that meets some targets."""

    targets: Names | None = None
    probability: float = Field(default=0.8, gt=0, le=1)


class BudgetTable(MixTable):
    """[budget]: the mix of levers that averts the most DALYs for some money."""

    yearly: FiniteFloat | None = Field(default=None, gt=0)
    total: FiniteFloat | None = Field(default=None, gt=0)


class TrendTable(TomlTable):
    """[trend]: curves through the yearly results or the data."""

    of: Names = []
    upper: FiniteFloat | None = None
    ahead: int | None = Field(default=None, ge=0)


class PopulationTable(TomlTable):
    """A file of populations, and the column that holds them."""

    file: str
    value: Label | None = None


def _as_population(entry: Any) -> Any:
    return {"file": entry} if isinstance(entry, str) else entry


class ReportTable(TomlTable):
    """[report]: the formats in which figures are written."""

    figures: list[Literal["svg", "pdf", "png"]] = ["svg", "pdf"]


class StudyFile(TomlTable):
    """A whole study file."""

    format: int = 1
    title: str = ""
    about: str = ""
    model: str
    infected: Names = []  # these two are for what an SBML model does not say
    time_unit: Unit | None = None
    population: Annotated[FiniteFloat | PopulationTable | None, BeforeValidator(_as_population)] = None
    starting_infections: Literal["model", "data"] = "model"
    start: When | None = None
    horizon: When | None = None
    draws: int = Field(default=1000, ge=2)
    seed: int = Field(default=1, ge=0)
    set: Settings = {}
    history: dict[str, Settings] = {}
    uncertainty: Literal["ranges", "none"] | dict[str, Any] = {}
    parameters: Parameters = {}
    definitions: Definitions = {}
    data: dict[str, DataTable] = {}
    fit: FitTable | None = None
    compare: dict[str, RivalTable] = {}
    analysis: AnalysisTable | None = None
    sensitivity: SensitivityTable | None = None
    forecast: ForecastTable | None = None
    scenarios: dict[str, ScenarioTable] = {}
    levers: dict[str, LeverTable] = {}
    targets: TargetsTable | None = None
    search: SearchTable | None = None
    costs: CostsTable | None = None
    budget: BudgetTable | None = None
    trend: TrendTable | None = None
    report: ReportTable = ReportTable()
