"""The formulas of a claims file: a model's formulas, with lists, quoted text, `name = value` and any function."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from inspect import signature
from itertools import islice

from hepidemic import limits
from hepidemic.errors import InputError
from hepidemic.model.formula import Formula, Source, number
from hepidemic.model.parser import Parser, Token, is_name
from hepidemic.papers.schema import Text


class _Grammar(Parser):
    """The parser of a claims file's formulas."""

    def __init__(self, source: Source) -> None:
        """A model's formulas have no lone `=`, so it is read as a comma and then given its own kind."""
        masked = re.sub(r"(\"[^\"]*\"|'[^']*'|[<>=!]=)|=", lambda found: found[1] or ",", source.text)
        super().__init__(replace(source, text=masked), None)
        self.source = source
        self.tokens = [t._replace(kind="=", text="=") if source.text[slice(*t.span)] == "=" else t for t in self.tokens]

    def whole(self) -> Formula:
        tree = self.either()
        if self.next.kind == "=":
            raise self.source.error('"=" cannot stand here', self.next.span, "To compare, write ==.")
        self.expect("end", "an operator")
        return tree

    def atom(self) -> Formula:
        if token := self.take("label"):
            return Formula("text", name=token.text[1:-1], span=token.span)
        if token := self.take("["):
            items = self.separated(self.either)
            return Formula("list", items, span=(token.span[0], self.expect("]", '"]"').span[1]))
        return super().atom()

    def call(self, function: Token) -> Formula:
        args = self.separated(self.argument)
        return Formula("call", args, function.text, span=(function.span[0], self.expect(")", '")"').span[1]))

    def argument(self) -> Formula:
        tree = self.either()
        return Formula("=", (tree, self.either()), span=tree.span) if self.take("=") else tree


@lru_cache(maxsize=4096)
def _parsed(text: str, place: str) -> Formula:
    limits.require(len(text), limits.FORMULA_CHARACTERS, "characters in a formula", place)
    return _Grammar(Source(text, place)).whole()


def parse(text: Text, place: str = "") -> Formula:
    """The tree of a formula, a number or a list of numbers. Its names are looked up when it is evaluated."""
    if isinstance(text, list):
        return Formula("list", tuple(map(number, text)))
    return _parsed(text, place) if isinstance(text, str) else number(text)


@dataclass(frozen=True)
class Definition:
    """A named formula. One with `arguments` is a function, into which they are put as they were written."""

    arguments: tuple[str, ...]
    text: Text
    place: str

    def given(self, call: Formula) -> Formula:
        if len(call.args) != len(self.arguments) or (call.op == "name" and call.args):
            wanted = f"{call.name}({', '.join(self.arguments)})" if self.arguments else call.name
            raise InputError(f"{call.name} is used with {len(call.args)} arguments", hint=f"Write {wanted}.")
        body = substitute(parse(self.text, self.place), dict(zip(self.arguments, call.args, strict=True)))
        most = limits.FORMULA_CHARACTERS  # putting arguments in must not make what could not have been written
        limits.require(len(list(islice(body.walk(), most + 1))), most, "terms in a formula", self.place)
        return body


Definitions = Mapping[str, Definition]


def definitions_of(table: Mapping[str, Text], place: str) -> dict[str, Definition]:
    """From keys such as `K` and `fall(f, p)`."""
    found = {}
    for key, text in table.items():
        name, _, rest = key.partition("(")
        names = [name.strip(), *(part.strip() for part in rest.strip().removesuffix(")").split(",") if rest)]
        if not all(map(is_name, names)) or len(set(names[1:])) < len(names[1:]):
            raise InputError(f'"{key}" cannot be a name', place=place, hint='Write a name, or "name(a, b)".')
        found[names[0]] = Definition(tuple(names[1:]), text, f"{place}.{key}")
    return found


def substitute(tree: Formula, meanings: Mapping[str, Formula]) -> Formula:
    if tree.op == "name":
        return tree if tree.args else meanings.get(tree.name, tree)
    return replace(tree, args=tuple(substitute(arg, meanings) for arg in tree.args)) if meanings else tree


def flat_name(tree: Formula) -> str:
    """A name as `--set` would spell it."""
    if tree.op != "name":
        raise InputError("a name is needed where a formula stands", hint="Write the name of what is meant.")
    return f"{tree.name}[{','.join(index.name for index in tree.args)}]" if tree.args else tree.name


def names_in(tree: Formula, definitions: Definitions) -> tuple[list[str], bool]:
    """The names in an argument that is one name, a list of them or a definition that lists them, and if it lists."""
    if tree.op == "name" and tree.name in definitions and (body := definitions[tree.name].given(tree)).op == "list":
        tree = body
    if tree.op == "list":
        return [name for item in tree.args for name in names_in(item, definitions)[0]], True
    return [flat_name(tree)], False


def assignments(args: Sequence[Formula]) -> dict[str, Formula]:
    if any(arg.op != "=" for arg in args):
        raise InputError("each change must be name = value", hint="Write, for example, with(r0, mu = 2 * mu).")
    return {flat_name(arg.args[0]): arg.args[1] for arg in args}


def check_count(call: Formula, function: Callable[..., object], given: int) -> None:
    """Refuse a call that does not fit a function. The function's docstring begins with how it is written."""
    try:
        signature(function).bind(*range(given))
    except TypeError:
        usage = (function.__doc__ or "").partition(":")[0]
        hint = f"Write {usage}." if usage.startswith(call.name + "(") else ""
        raise InputError(f"{call.name} cannot take {len(call.args)} arguments", hint=hint) from None
