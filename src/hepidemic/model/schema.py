"""The tables and keys of a model file, with those that say how it is used for planning."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FiniteFloat

from hepidemic.files.toml import TomlTable
from hepidemic.model.units import TimeUnit

Amount = FiniteFloat | str
"""A number, or a formula that is evaluated at the start of the run."""


class LeverTable(TomlTable):
    """Something that a planner can scale up: a parameter, a flow's people a year, or a campaign's reach."""

    about: str = ""
    parameter: str | None = None
    flow: str | None = None
    among: str | None = None
    campaign: bool = False
    limit: Amount | None = None


class CostsTable(TomlTable):
    """[costs]: unit costs, disability weights and discount rates."""

    currency: str = ""
    illustrative: bool = False
    from_: int | None = Field(default=None, alias="from")
    discount: float = Field(default=0.03, ge=0, lt=1)
    discount_health: float | None = Field(default=None, ge=0, lt=1)
    each: dict[str, FiniteFloat] = {}
    yearly: dict[str, FiniteFloat] = {}
    disability: dict[str, FiniteFloat] = {}
    years_lost_per_death: float | None = Field(default=None, gt=0, le=120)
    worth_of_daly: FiniteFloat | None = Field(default=None, gt=0)


class LocalTable(TomlTable):
    """What a study of one place needs. `scale` is guessed from the counts until the user supplies its first name."""

    virus: Literal["hbv", "hcv"] | None = None
    facts: list[str] = []
    estimate: str | None = None
    scale: list[str] = []
    repeats: str | None = None


class Planning(TomlTable):
    """The tables of a model file that say how it is used for planning."""

    levers: dict[str, LeverTable] = {}
    uncertainty: dict[str, Any] = {}
    costs: CostsTable | None = None
    local: LocalTable = LocalTable()


def _as_table(entry: Any) -> Any:
    """`beta = 0.3` is short for `beta = { value = 0.3 }`."""
    return entry if isinstance(entry, dict) else {"value": entry}


def _as_list(entry: Any) -> Any:
    return [entry] if isinstance(entry, str) else entry


Names = Annotated[list[str], BeforeValidator(_as_list)]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class QuantityTable(TomlTable):
    """What an entry of [compartments] and one of [parameters] have in common."""

    value: Any  # a number, a formula, or with strata a list of them
    range: Range | None = None
    scale: Literal["linear", "log"] | None = None
    about: str = ""
    source: str = ""


class CompartmentTable(QuantityTable):
    signed: bool = False


class ParameterTable(QuantityTable):
    per: str | None = None
    probability_over: str | None = None


class DefinitionTable(TomlTable):
    value: Any
    about: str = ""


class FlowTable(TomlTable):
    """An entry of [flows]."""

    from_: Names = Field(default=[], alias="from")
    to: Names = []
    per_capita: str | float | None = None
    total: str | float | None = None
    new_infection: bool = False
    about: str = ""


class EventTable(TomlTable):
    """An entry of [events]."""

    when: str
    set: dict[str, str | float]
    at_start: bool = True
    priority: str | float = 0
    values: Literal["at_trigger", "in_turn"] = "at_trigger"
    persistent: bool = True
    about: str = ""


Parameters = dict[str, Annotated[ParameterTable, BeforeValidator(_as_table)]]
Definitions = dict[str, Annotated[DefinitionTable, BeforeValidator(_as_table)]]


class ModelFile(Planning):
    """A whole model file."""

    format: int = 1
    name: str = ""
    about: str = ""
    source: str = ""
    time_unit: TimeUnit
    infected: Names = []
    strata: dict[str, list[str | int]] = {}
    compartments: dict[str, Annotated[CompartmentTable, BeforeValidator(_as_table)]]
    parameters: Parameters = {}
    definitions: Definitions = {}
    flows: dict[str, FlowTable] = {}
    equations: dict[str, str | float] = {}
    events: dict[str, EventTable] = {}
    indicators: dict[str, str] = {}
