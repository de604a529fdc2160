"""The entries of a form: how each kind of value in a schema is shown in a field, and read back from one."""

import datetime
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from hepidemic.errors import InputError
from hepidemic.files.numbers import typed_number
from hepidemic.inference.distributions import ARGUMENTS, distribution
from hepidemic.workbench.editing import Keys
from hepidemic.workbench.typed import typed_amount, typed_period, typed_share

Kind = Literal[
    "text", "number", "whole", "share", "time", "formula", "range", "list", "flag", "menu", "ticks", "distribution"
]
YES_OR_NO = {"": "No", "yes": "Yes"}
DISTRIBUTIONS = {"": "Not stated"} | {
    name: f"{name.replace('_', '-').capitalize()}: {'; '.join(keys)}" for name, (keys, _) in ARGUMENTS.items()
}


@dataclass(frozen=True)
class Entry:
    """One field. `keys` lead from the form's table to its `value`, which is None if the file states none."""

    keys: Keys
    label: str
    kind: Kind
    value: Any = None
    hint: str = ""
    placeholder: str = ""
    choices: Mapping[str, str] = field(default_factory=dict)
    group: str = ""  # the title of the table of names that it belongs to

    @property
    def name(self) -> str:
        return ".".join(self.keys)

    @property
    def texts(self) -> dict[str, str]:
        """What the entry's controls hold, by their names. A distribution has a menu and a field for its numbers."""
        if self.kind != "distribution":
            return {self.name: text_of(self.value, self.kind)}
        spec = dict(zip(("low", "high"), self.value, strict=False)) if isinstance(self.value, list) else self.value
        name = spec.get("distribution", "uniform") if isinstance(spec, dict) else ""
        if name in ARGUMENTS and all(key in spec for key in ARGUMENTS[name][0]):
            return {self.name: name, f"{self.name}:numbers": text_of([spec[k] for k in ARGUMENTS[name][0]], "list")}
        return {self.name: "" if spec is None else "As the study file has it", f"{self.name}:numbers": ""}

    def read(self, fields: Mapping[str, str]) -> Any:
        """The value that was typed, or None for none. One that was not touched stays exactly as it is."""
        texts = {name: fields.get(name, shown).strip() for name, shown in self.texts.items()}
        if texts == self.texts or (self.kind == "ticks" and set(texts[self.name].split("\n")) == set(self.value or ())):
            return self.value
        what = f"{self.group}: {self.label}" if self.group else self.label
        if self.kind == "distribution":
            if self.texts[self.name] and not texts[self.name]:
                return None
            return _distribution(texts[self.name], texts[f"{self.name}:numbers"], what)
        return self._typed(texts[self.name], what) if texts[self.name] else None

    def _typed(self, text: str, what: str) -> Any:
        if self.choices and not set(text.split("\n")) <= self.choices.keys():
            raise InputError(f'"{text[:40]}" is not among the choices', place=what, hint="Reload the page.")
        match self.kind:
            case "number" if self.group:
                return typed_number(text, what)
            case "number":  # an amount, for which 500,000 and 500.000 are both in thousands
                in_thousands = re.fullmatch(r"[1-9]\d{0,2}[,.]\d{3}", text)
                return typed_number(text, what, whole=True) if in_thousands else typed_amount(text, what)
            case "whole":
                return _whole(text, what)
            case "share":
                return typed_share(text, what)
            case "time":
                return typed_period(text, what)[self.keys[-1] == "until"]
            case "formula":
                parts = [_number_or_formula(part.strip(), what) for part in text.split(";")]
                return parts if parts[1:] else parts[0]
            case "range":
                return _range(text, what)
            case "list":
                return [part.strip() for part in text.split(";") if part.strip()]
            case "ticks":  # in the order that the file had, which may matter
                ticked = text.split("\n")
                return list(dict.fromkeys([*(name for name in self.value or () if name in ticked), *ticked]))
            case "flag":
                return True
        return text


def kind_of(annotation: Any, info: FieldInfo | None = None) -> Kind:
    """The kind of field for a type. A number that cannot exceed 1 is a share, and is typed in per cent."""
    types = set(_types(annotation))
    if datetime.date in types:
        return "time"
    if options_of(annotation):
        return "menu"
    if list in types:
        return "distribution" if dict in types else "range" if float in types else "list"
    if Any in types or {str, float} <= types:
        return "formula"
    if float in types:
        tops = [getattr(rule, end, None) for rule in (info.metadata if info else ()) for end in ("le", "lt")]
        return "share" if 1 in tops else "number"
    return "flag" if bool in types else "whole" if int in types else "text"


def options_of(annotation: Any) -> list[str]:
    """The words that a type allows, if it allows only some."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [option for inner in get_args(annotation) for option in options_of(inner)]


def _types(annotation: Any) -> Iterator[Any]:
    origin, inner = get_origin(annotation), get_args(annotation)
    yield origin or annotation
    for each in inner[:1] if origin is Annotated else inner:
        yield from _types(each)


def text_of(value: Any, kind: Kind) -> str:
    """A value as its field shows it."""
    if value is None or value is False:
        return ""
    if isinstance(value, list):
        return {"range": " to ", "ticks": "\n"}.get(kind, "; ").join(text_of(each, "text") for each in value)
    if kind == "flag":
        return "yes"
    if kind == "share":
        return f"{100 * value:.12g}%"
    return f"{value:.12g}" if isinstance(value, float) else " ".join(str(value).split())


def _whole(text: str, what: str) -> int:
    value = typed_number(text, what, whole=True)
    if not value.is_integer():
        raise InputError(f'"{text[:40]}" is not a whole number', place=what)
    return int(value)


def _number_or_formula(text: str, what: str) -> float | str:
    try:
        return typed_number(text, what)
    except InputError:
        if re.fullmatch(r"[\d,. ]+", text):
            raise
        return text


def _numbers(text: str, what: str) -> list[float]:
    return [typed_number(part, what) for part in re.split(r";|,\s|\sto\s|–", text)]


def _range(text: str, what: str) -> list[float]:
    ends = _numbers(text, what)
    if len(ends) != 2 or ends[0] >= ends[1]:
        hint = "Type the lower end and then the higher, such as 0.1 to 0.5."
        raise InputError(f'"{text[:40]}" is not a range', place=what, hint=hint)
    return ends


def _distribution(name: str, text: str, what: str) -> dict[str, Any] | None:
    """Numbers with no distribution are a plain range."""
    if not name and not text:
        return None
    keys = ARGUMENTS[name := name or "uniform"][0]
    numbers = _numbers(text, what) if text else []
    if len(numbers) != len(keys):
        raise InputError(f"this distribution takes {len(keys)} numbers", place=what, hint=f"Type {'; '.join(keys)}.")
    spec = {"distribution": name, **dict(zip(keys, numbers, strict=True))}
    distribution(spec, what)
    return spec
