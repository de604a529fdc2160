"""The tables and keys of a model file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hepidemic.calendar import Unit
from hepidemic.files.toml import Table


def _as_table(entry: Any) -> Any:
    """`beta = 0.3` is short for `beta = { value = 0.3 }`."""
    return entry if isinstance(entry, dict) else {"value": entry}


def _as_list(entry: Any) -> Any:
    return [entry] if isinstance(entry, str) else entry


Names = Annotated[list[str], BeforeValidator(_as_list)]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class QuantityTable(Table):
    value: Any  # a number, a formula, or with strata a list of them
    range: Range | None = None
    scale: Literal["linear", "log"] | None = None
    about: str = ""
    source: str = ""


class ParameterTable(QuantityTable):
    per: str | None = None
    probability_over: str | None = None


class DefinitionTable(Table):
    value: Any
    about: str = ""


class FlowTable(Table):
    from_: Names = Field(default=[], alias="from")
    to: Names = []
    per_capita: str | float | None = None
    total: str | float | None = None
    new_infection: bool = False
    about: str = ""


Parameters = dict[str, Annotated[ParameterTable, BeforeValidator(_as_table)]]
Definitions = dict[str, Annotated[DefinitionTable, BeforeValidator(_as_table)]]


class ModelFile(Table):
    format: int = 1
    name: str = ""
    about: str = ""
    source: str = ""
    time_unit: Unit
    infected: Names = []
    strata: dict[str, list[str | int]] = {}
    compartments: dict[str, Annotated[QuantityTable, BeforeValidator(_as_table)]]
    parameters: Parameters = {}
    definitions: Definitions = {}
    flows: dict[str, FlowTable] = {}
    indicators: dict[str, str] = {}
