"""The value of a formula of a claims file, in a setting."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, InputError, suggest
from hepidemic.model import Formula
from hepidemic.model.formula import Source, named
from hepidemic.papers.functions import lists
from hepidemic.papers.grammar import check_count, definitions_of, flat_name, parse, substitute
from hepidemic.papers.schema import Text
from hepidemic.papers.setting import Setting
from hepidemic.progress import checkpoint

Special = Callable[..., Array]
SPECIAL: dict[str, Special] = {}
"""Functions of a setting and of their arguments as written. Those that take no argument are used as names."""

ARITHMETIC: dict[str, Callable[..., Array]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_TESTS: dict[str, Callable[..., Array]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
_SLOT = re.compile(r"\{\{|\}\}|\{([^{}]*?)(?::(\+?,?\.\d[feg%]))?\}")


def claims_function(function: Special) -> Special:
    SPECIAL[function.__name__.strip("_")] = function
    return function


@contextmanager
def guard_arithmetic() -> Iterator[None]:
    """Turn what a faulty formula does to NumPy or to the stack into an error about the formula."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RecursionError:
        hint = "Check for a definition that uses itself."
        raise InputError("the formula is circular, or nested too deeply", hint=hint) from None
    except (ValueError, TypeError, IndexError, np.linalg.LinAlgError) as error:
        raise InputError(f"the parts of the formula do not fit together ({str(error).strip()})") from None


def value_of(text: Text, setting: Setting) -> Array:
    """A whole formula, as an array with no members' axis."""
    with guard_arithmetic():
        return evaluate(parse(text), setting)[..., 0]


def numbers_of(text: Text, setting: Setting) -> Array:
    found = value_of(text, setting)
    if found.dtype == object:
        raise InputError("the formula gives text, and a number is needed")
    return found


def fill_template(template: str, setting: Setting) -> str:
    """Text with each `{formula}` or `{formula:.2f}` replaced by its value. A list is joined with commas.

    A doubled brace stands for the brace itself.
    """

    def word(value: float | str, style: str | None) -> str:
        if isinstance(value, str):
            return value
        if not np.isfinite(value):
            raise ComputationError("a number in the text does not exist")
        return format(value, style or (",.0f" if 1e3 <= abs(value) < 1e13 else ".4g"))

    def fill(slot: re.Match[str]) -> str:
        if slot[1] is None:
            return slot[0][0]
        try:
            return ", ".join(word(value, slot[2]) for value in value_of(slot[1], setting).ravel().tolist())
        except InputError as error:
            hint = f"{error.hint} To print a brace, double it.".strip()
            raise InputError(f"in {slot[0]:.60}, {error.message}", place=error.place, hint=hint) from None

    return _SLOT.sub(fill, template)


def evaluate(tree: Formula, setting: Setting) -> Array:
    if tree.op == "number":
        return np.array([tree.value])
    if tree.op == "text":
        return np.array([tree.name], object)
    if tree.op in ("name", "call"):
        checkpoint()
        return setting.cache(tree, lambda: _name(tree, setting) if tree.op == "name" else _call(tree, setting))
    if tree.op == "=":
        raise InputError("name = value can stand only in with() and after()", hint="To compare, write ==.")
    args = [evaluate(arg, setting) for arg in tree.args]
    if tree.op == "list":
        return lists.joined(args)
    _check_shapes(args)
    if tree.op in ARITHMETIC:
        return ARITHMETIC[tree.op](*args)
    return np.where(reduce(np.logical_or, map(np.isnan, args)), np.nan, _TESTS[tree.op](*args))


def _check_shapes(args: Sequence[Array]) -> None:
    if any(arg.dtype == object for arg in args):
        raise InputError("text cannot be calculated with")
    try:
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
    except ValueError:
        sizes = " and ".join("×".join(map(str, arg.shape[:-1])) for arg in args if arg.ndim > 1)
        raise InputError(f"lists of {sizes} items cannot be combined") from None
    limits.require(float(np.prod(shape, dtype=float)), limits.CELLS, "numbers at once")


def _name(tree: Formula, setting: Setting) -> Array:
    name, scope = tree.name, setting.model.scope
    if name in setting.definitions:
        return setting.values[name] if name in setting.values else _defined(tree, setting)
    if name in setting.folder.file.data:
        return setting.folder.series(name)[:, None]
    if name in scope.names and not tree.args:
        return setting.measure(tree)
    if name in scope.names or name in scope.families or name in ("t", "pi"):
        return setting.measure(scope.resolve(replace(tree, span=(0, len(name))), Source(flat_name(tree), ""), {}))
    if name in SPECIAL and not tree.args:
        check_count(tree, SPECIAL[name], 1)
        return SPECIAL[name](setting)
    raise unknown(tree, [*setting.definitions, *setting.folder.file.data, *scope.names, *SPECIAL])


def unknown(tree: Formula, known: Sequence[str]) -> InputError:
    near = suggest(tree.name, known)
    kind = "name" if tree.op == "name" else "function"
    return InputError(f'unknown {kind} "{tree.name}"', hint=near if "?" in near else "Define it under [definitions].")


def _defined(tree: Formula, setting: Setting) -> Array:
    return evaluate(setting.definitions[tree.name].given(tree), setting)


def _call(tree: Formula, setting: Setting) -> Array:
    if tree.name in setting.definitions and setting.definitions[tree.name].arguments:
        return _defined(tree, setting)
    if tree.name in SPECIAL:
        check_count(tree, SPECIAL[tree.name], len(tree.args) + 1)
        return SPECIAL[tree.name](setting, *tree.args)
    if tree.name in lists.FUNCTIONS:
        check_count(tree, lists.FUNCTIONS[tree.name], len(tree.args))
        return lists.FUNCTIONS[tree.name](*(evaluate(arg, setting) for arg in tree.args))
    if tree.name in ("derivative", "det", "inverse"):
        raise InputError(f"{tree.name} is exact algebra", hint="Use it in an identity, or against a printed formula.")
    raise unknown(tree, [*setting.definitions, *SPECIAL, *lists.FUNCTIONS])


def new_values(wanted: Mapping[str, Formula], setting: Setting) -> dict[str, Array]:
    """Formulas by flat name, all evaluated before any is set. In a group's own formula, its family means itself."""
    return {
        target: evaluate(tree if target == name else substitute(tree, {name: named(target)}), setting)
        for name, tree in sorted(wanted.items(), key=lambda item: "[" in item[0])
        for target in setting.targets(name)
    }


def within(setting: Setting, names: Sequence[str]) -> Setting:
    """The setting under some cases or readings, one after another."""
    for name in names:
        setting = setting.cache(("case", name), lambda: _varied(setting, name))  # noqa: B023 - called at once
    return setting


def _varied(setting: Setting, name: str) -> Setting:
    folder = setting.folder
    if name not in folder.cases:
        raise InputError(f'there is no case or reading "{name}"', hint=suggest(name, folder.cases))
    case, place = folder.cases[name], folder.place(f"{'readings' if name in folder.file.readings else 'cases'}.{name}")
    if case.model and case.model != setting.source:
        setting = Setting(folder, case.model, {}, setting.definitions, size=setting.size).overridden()
    defined = definitions_of(case.define, f"{place}.define")
    for clash in defined.keys() & setting.model.scope.names:
        raise InputError(f'"{clash}" is a name of the model', place=f"{place}.define", hint="Use set or change.")
    setting = replace(
        setting,
        flows={**setting.flows, **case.flows},
        definitions={**setting.definitions, **defined},
        values={key: value for key, value in setting.values.items() if key not in defined},
    )

    def values(table: Mapping[str, Text], key: str) -> dict[str, Array]:
        try:
            found = new_values({each: parse(text) for each, text in table.items()}, setting)
            if any(value.ndim > 1 for value in found.values()):
                raise InputError("each value must be one number, not a list")
        except InputError as error:
            raise InputError(error.message, place=f"{place}.{key}", hint=error.hint) from None
        return found

    printed = values(case.set, "set")
    setting = setting.having(printed).overridden({*printed, *defined})
    return setting.having(values(case.change, "change"))
