"""The tables and keys of a claims file."""

import re
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from hepidemic.files.toml import TomlTable
from hepidemic.model.schema import Names
from hepidemic.study.schema import DataTable

Text = str | FiniteFloat | list[FiniteFloat]
"""A formula. Numbers need no quotes."""
Margin = Annotated[FiniteFloat, Field(ge=0)]


def _plain(printed: object) -> str:
    """A number without a journal's typography: 12,800, −0.5 or 1.2 × 10^5."""
    text = re.sub(r"\s*[×x]\s*10\^\(?([-+]?\d+)\)?$", r"e\1", str(printed).strip().replace("−", "-"))
    return re.sub(r"[,\s]", "", text) if re.fullmatch(r"[-+]?[1-9]\d{0,2}([,\s]\d{3})+(\.\d+)?", text) else text


def _half_unit(text: str) -> float:
    """The zeros that end a whole number are taken for rounding, beyond its first two digits."""
    if text.lstrip("+-").isdigit():
        digits = text.lstrip("+-0")
        return 0.5 * 10.0 ** min(len(digits) - len(digits.rstrip("0")), max(len(digits) - 2, 0), 300)
    return float(f"0.5e{Decimal(text).as_tuple().exponent}")


class CaseTable(TomlTable):
    """A case: other values or flows under which claims are worked out."""

    about: str = ""
    model: str | None = None
    flows: dict[str, dict[str, Any]] = {}
    set: dict[str, Text] = {}
    change: dict[str, Text] = {}
    define: dict[str, Text] = {}


class ReadingTable(CaseTable):
    """A reading of the paper, or a slip in it, that may explain a difference."""

    title: str
    kind: Literal["reading", "slip"] = "reading"
    inferred: bool = False


class RangesTable(TomlTable):
    """Ranges of values to sample or to search."""

    of: dict[str, Text] = Field(min_length=1)
    samples: int = Field(default=1000, ge=1)
    replicates: int = Field(default=1, ge=1)
    steps: int = Field(default=100, ge=1, le=10_000)


class ClaimTable(TomlTable):
    """One printed value or statement, and how to recompute it."""

    about: str = ""
    printed: Text | None = None
    compute: str | None = None
    identity: str | None = None
    test: str | None = None
    say: str | None = None
    labels: list[str] | str = []
    within: Margin | list[Margin] | None = None
    relative: Margin | None = None
    case: Names = []
    readings: Names = []
    instead: str | None = None
    missing: str = ""
    note: str = ""

    @property
    def formula(self) -> str | None:
        return self.compute or self.identity or self.test

    @model_validator(mode="before")
    @classmethod
    def _with_margin(cls, table: Any) -> Any:
        """The default margin is half a unit of the last digit. A number may be in quotes, as it is printed."""
        if not isinstance(table, dict) or table.get("test") or table.get("identity"):
            return table
        several = isinstance(printed := table.get("printed"), list)
        texts = [_plain(each) for each in (table["printed"] if several else [printed])]
        if not texts or not all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", text) for text in texts):
            return table
        found = {"printed": [float(text) for text in texts]}
        if "within" not in table and "relative" not in table:
            found["within"] = [_half_unit(text) for text in texts]
        return table | {key: values if several else values[0] for key, values in found.items()}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        count = len(self.printed) if isinstance(self.printed, list) else 1
        if sum(each is not None for each in (self.compute, self.identity, self.test)) > 1:
            raise ValueError("give only one of compute, identity and test")
        if not (self.formula or self.missing):
            raise ValueError("give compute, identity or test, or say under missing why the claim cannot be checked")
        if self.printed == []:
            raise ValueError("printed is an empty list. Leave it out if the paper prints nothing")
        if (self.identity or self.test) and not isinstance(self.printed, str | None):
            raise ValueError("printed numbers are checked by compute. Here, printed is the paper's words in quotes")
        if self.instead and not self.readings:
            raise ValueError("instead is the formula under a reading, so name one under readings")
        if self.say and not self.test:
            raise ValueError("say words the outcome of a test, so it needs test")
        if isinstance(self.within, list) and len(self.within) != count:
            raise ValueError(f"within has {len(self.within)} values, and printed has {count}")
        return self


class ExhibitTable(TomlTable):
    """A text, table or figure of the report."""

    title: str = ""
    text: str = ""
    case: Names = []
    table: str = ""
    rows: list[str] | str = []
    heading: str = ""
    columns: dict[str, str] = {}
    figure: str = ""
    each: Names = []
    axes: Annotated[list[str], Field(min_length=2, max_length=2)] = ["", ""]
    log: bool = False
    level: FiniteFloat | None = None
    x: str = ""
    lines: dict[str, str | Annotated[list[str], Field(min_length=2, max_length=2)]] = {}
    points: dict[str, str | Annotated[list[str], Field(min_length=2, max_length=2)]] = {}
    bands: dict[str, Annotated[list[str], Field(min_length=3, max_length=3)]] = {}
    bars: dict[str, str] = {}
    study: str = ""
    sections: Names = []
    describe: str = ""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.table) != bool(self.columns) or ((self.table or self.bars) and not self.rows):
            raise ValueError("a table needs table (its caption), rows and columns, and bars need rows")
        if bool(self.figure) != bool(self.lines or self.points or self.bands or self.bars):
            raise ValueError("a figure needs figure (its caption), and lines, points, bands or bars")
        if not self.x and any(isinstance(each, str) for each in (*self.lines.values(), *self.points.values())):
            raise ValueError("lines and points need x")
        return self


class ClaimsFile(TomlTable):
    """A whole claims file."""

    format: int = 1
    title: str = ""
    citation: str = ""
    about: str = ""
    summary: Names = []
    model: str
    seed: int = Field(default=1, ge=0)
    definitions: dict[str, Text] = {}
    data: dict[str, DataTable] = {}
    studies: dict[str, str] = {}
    ranges: dict[str, RangesTable] = {}
    cases: dict[str, CaseTable] = {}
    readings: dict[str, ReadingTable] = {}
    claims: dict[str, ClaimTable] = Field(min_length=1)
    report: list[ExhibitTable] = []
