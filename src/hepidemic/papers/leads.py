"""Where to look, when a claim differs and no reading explains it. A lead is a guess, and never changes a verdict."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np

from hepidemic.analysis import analyse
from hepidemic.arrays import Array
from hepidemic.errors import HepidemicError, listing
from hepidemic.model import Formula
from hepidemic.model.formula import named, number, total
from hepidemic.papers.evaluation import evaluate, guard_arithmetic, numbers_of
from hepidemic.papers.functions.models import swept
from hepidemic.papers.grammar import parse, substitute
from hepidemic.papers.setting import Setting

_MOST_PARAMETERS = 40
_SLOW = {"sampled", "prcc", "fitted", "study", "analysis", "globally_stable"}
_VAGUE = 0.02  # beyond this relative margin, some change or other would match by chance
_FACTORS = (10, 12, 100, 365, 1000)
_OTHER_R0 = {
    "r0^2": "the square of R0, which counts two steps of transmission as one generation",
    "sqrt(r0)": "the square root of R0, which counts one generation as two steps of transmission",
    "effective": "the reproduction number in the starting population, in place of the infection-free one",
}
Slip = tuple[str, str, float]  # its words, the parameter, and the value that it takes


def leads_for_numbers(formula: str, printed: Array, margin: Array, setting: Setting) -> list[str]:
    """What could account for printed numbers that the formula does not give."""
    tree, printed, margin = parse(formula), printed.reshape(-1, 1), margin.reshape(-1, 1)
    used = _names(tree, setting)
    if used & _SLOW or not used & {"r0", "at", "total", "equilibrium", *setting.model.scope.names}:
        return []
    found = _values(tree, setting, {}, len(printed))

    def gives(other: Formula) -> bool:
        return bool((np.abs(_values(other, setting, {}, len(printed)) - printed) <= margin).all())

    leads = list(_calendar_years(tree, setting))
    small = 0 < len(setting.model.parameters) <= _MOST_PARAMETERS
    if small:
        reach = np.nansum(np.abs(_each(tree, setting, list(_roundings(setting)), len(printed)) - found), axis=1)
        if (np.abs(found - printed) <= margin + reach[:, None]).all():
            leads.append(
                "Rounding could account for it: half a unit in the last digit of each parameter can move the "
                f"recomputed value by up to {float(f'{reach.max():.2g}'):,g}."
            )
    for step, word in ((1, "later"), (-1, "earlier")):
        if (moved := _shifted(tree, step)) != tree and gives(moved):
            leads.append(f"The printed value comes out one {setting.model.time_unit} {word}.")
    of_r0 = "r0" in tree.names()
    others = [words for text, words in _OTHER_R0.items() if of_r0 and gives(substitute(tree, {"r0": parse(text)}))]
    leads += [f"The printed value comes out with {words}." for words in others]
    if small and not others and np.prod(np.minimum(1, margin / (np.abs(printed) + 1e-300))) <= _VAGUE:
        leads += _single_changes(tree, printed, margin, setting)
    return leads + (_choices(setting) if of_r0 else [])


def _single_changes(tree: Formula, printed: Array, margin: Array, setting: Setting) -> list[str]:
    """For each parameter, the plainest slip that gives the printed numbers."""
    slips = list(_slips(setting))
    gaps = np.abs(_each(tree, setting, slips, len(printed)) - printed)
    hits: dict[str, str] = {}
    for position in np.flatnonzero((gaps <= margin).all(axis=0)):
        hits.setdefault(slips[position][1], slips[position][0])
    if not hits:
        return []
    found = f"The printed value comes out with {listing(hits.values(), 5, last='or')}."
    return [f"{found} Of {len(slips)} single changes that were tried, some may match by chance."]


def leads_for_formula(formula: str, printed: str, setting: Setting) -> list[str]:
    """How a printed formula departs from the derived one."""
    from hepidemic.papers import algebra

    leads: list[str] = []
    with suppress(HepidemicError):
        ours, theirs = numbers_of(formula, setting), numbers_of(printed, setting)
        if ours.size == theirs.size == 1 and np.isfinite([ours, theirs]).all():
            leads.append(
                f"With the paper's values the printed formula is {theirs.item():.6g}, and the derived one "
                f"{ours.item():.6g}."
            )
    if len(setting.model.parameters) <= _MOST_PARAMETERS:
        with suppress(HepidemicError):
            if changes := algebra.replacements(formula, printed, setting):
                leads.append(f"The printed formula is exactly the derived one with {listing(changes, last='or')}.")
    if formula.strip() == "r0" and _is_threshold(parse(printed), setting):
        leads.append(
            "The printed formula is 1 where R0 is, at each point tried. It may be a valid threshold that counts "
            "generations in another way."
        )
    return leads


def _names(tree: Formula, setting: Setting) -> set[str]:
    """Of values and of functions, through any definitions."""
    found: set[str] = set()
    pending = [tree]
    while pending:
        new = {node.name for node in pending.pop().walk() if node.op in ("name", "call")} - found
        found |= new
        pending += [parse(setting.definitions[name].text) for name in new & setting.definitions.keys()]
    return found


def _parameters(setting: Setting) -> dict[str, float]:
    return {name: each.value for name, each in setting.first.parameters.items()}


def _slips(setting: Setting) -> Iterator[Slip]:
    """A term or a factor left out, a wrong unit or decimal point, a duration for a rate, or another symbol's value.

    Zero is approached and not reached, because a model with no deaths, say, has no single infection-free state.
    """
    values = _parameters(setting)
    for name, value in values.items():
        tries = {value * 1e-9: f"{name} = 0", 1.0: f"{name} = 1"}
        others = {f"{name} × {k}": value * k for k in _FACTORS} | {f"{name} / {k}": value / k for k in _FACTORS}
        others |= {f"1 / {name}": 1 / value} if value else {}
        others |= {f"1 - {name}": 1 - value} if 0 < value < 1 else {}
        for words, new in (others | values).items():
            tries.setdefault(new, f"{words} in place of {name}")
        yield from ((words, name, new) for new, words in tries.items() if new != value)


def _roundings(setting: Setting) -> Iterator[Slip]:
    """A value of one digit is taken to be chosen, not rounded."""
    for name, value in _parameters(setting).items():
        _, digits, power = Decimal(repr(value)).normalize().as_tuple()
        if len(digits) > 1:
            yield "", name, value + float(f"0.5e{power}")


def _values(tree: Formula, setting: Setting, sweep: Mapping[str, Array], count: int) -> Array:
    """[number, member of the sweep], or one column of NaN if the formula cannot be computed."""
    with suppress(HepidemicError), guard_arithmetic():
        found = swept(setting, tree, sweep) if sweep else evaluate(tree, setting)
        return found.astype(float).reshape(-1, count).T
    return np.full((count, 1), np.nan)


def _each(tree: Formula, setting: Setting, slips: list[Slip], count: int) -> Array:
    """[number, slip]. They are one ensemble, whose first member, which guides the rest, is the paper's own."""
    values = _parameters(setting)
    sweep = {
        name: np.array([values[name], *(new if changed == name else values[name] for _, changed, new in slips)])[
            :, None
        ]
        for name in dict.fromkeys(slip[1] for slip in slips)
    }
    return np.broadcast_to(_values(tree, setting, sweep, count), (count, 1 + len(slips)))[:, 1:]


def _is_run(node: Formula) -> bool:
    return node.op == "call" and node.name in ("at", "total") and len(node.args) == 2


def _shifted(tree: Formula, step: int) -> Formula:
    args = tuple(_shifted(arg, step) for arg in tree.args)
    return replace(tree, args=(args[0], total([args[1], number(step)])) if _is_run(tree) else args)


def _calendar_years(tree: Formula, setting: Setting) -> Iterator[str]:
    times = np.concatenate([[], *(_values(n.args[1], setting, {}, 1).ravel() for n in tree.walk() if _is_run(n))])
    if times.size and ((times >= 1900) & (times <= 2200)).all():
        yield (
            f"If {times[0]:g} is a calendar year, the fault is in the claims file: a run counts "
            f"{setting.model.time_unit}s from 0, so subtract the year in which it starts."
        )


def _choices(setting: Setting) -> list[str]:
    """What the derivation of R0 decided, which the authors may have decided otherwise."""
    with suppress(HepidemicError):
        found = setting.cache("choices", lambda: analyse(setting.first, contours=[], algebra_seconds=0))
        own = {notice.message for notice in setting.first.warnings}
        if said := [notice.message for notice in found.warnings if notice.message not in own]:
            return [f"On the recomputed R0: {' '.join(said)}"]
    return []


def _is_threshold(printed: Formula, setting: Setting) -> bool:
    """Whether a formula is 1 at the points where one parameter alone brings R0 to 1, and on R0's side of it."""
    with suppress(HepidemicError):
        found = setting.cache("choices", lambda: analyse(setting.first, contours=[], algebra_seconds=0))
        points = [("", name, each.value) for name, each in found.thresholds.items() if each]
        pair = Formula("list", (printed, named("r0")))
        both = _each(pair, setting, points, 2)
        theirs, ours = _values(pair, setting, {}, 2).ravel()
        return bool(points and np.allclose(both, 1, rtol=1e-5) and (theirs - 1) * (ours - 1) > 0)
    return False
