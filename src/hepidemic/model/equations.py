"""Differential equations as flows, for a model that is written that way."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from itertools import product
from math import isfinite

from hepidemic.model.formula import Formula, number, total
from hepidemic.model.parts import Flow
from hepidemic.model.printing import to_text

_MOST_PRODUCTS = 64  # beyond this, a bracket counts as one factor
_MOST_FLOWS = 400
Factors = tuple[tuple[str, Formula], ...]  # each after "*" or "/"
Monomial = tuple[str, ...]  # the texts of some factors, sorted
Polynomial = dict[Monomial, Fraction]


def _balance(flows: Sequence[Flow]) -> list[Flow]:
    """The same equations, with each gain taken from the compartment that loses it.

    A loss of (gamma + mu)*A supplies the gains p*gamma*A and (1 - p)*gamma*A, and mu*A is left to leave.
    """
    loose = {i: flow for i, flow in enumerate(flows) if not (flow.source and flow.target)}
    if len(loose) > _MOST_FLOWS:
        return list(flows)
    products = {i: _products(flow.formula) for i, flow in loose.items()}
    written = {_monomial(factors): factors for each in products.values() for _, factors in each}
    sums = {i: _added({_monomial(factors): size} for size, factors in each) for i, each in products.items()}
    losses: dict[str, list[int]] = {}
    for i, flow in loose.items():
        if flow.source:
            losses.setdefault(flow.source, []).append(i)
    result: list[Flow | None] = list(flows)
    for group in _groups({i: sums[i] for i, flow in loose.items() if flow.target}):
        wanted, targets = _added(sums[i] for i in group), {flows[i].target for i in group}
        for source, own in losses.items():
            drawn = [i for i in own if sums[i].keys() & wanted.keys()]
            if source in targets or not drawn or (left := _less(_added(sums[i] for i in drawn), wanted)) is None:
                continue
            for i in group:
                result[i] = replace(flows[i], source=source)
            for i in drawn:
                sums[i], result[i] = {}, None
            if left:
                rate = total(_term(size, written[key]) for key, size in sorted(left.items(), key=lambda p: p[1] < 0))
                sums[drawn[0]], result[drawn[0]] = left, replace(flows[drawn[0]], formula=rate)
            break
    return [flow for flow in result if flow]


def _products(formula: Formula) -> list[tuple[Fraction, Factors]]:
    """A formula multiplied out, as numbers times factors."""
    op, args = formula.op, formula.args
    found: list[tuple[Fraction, Factors]] | None = None
    if op == "number" and isfinite(formula.value):
        found = [(Fraction(repr(formula.value)), ())]
    elif op in ("+", "neg"):
        found = [(-size if op == "neg" else size, factors) for arg in args for size, factors in _products(arg)]
    elif op == "*":
        found = [(a * b, (*first, *second)) for (a, first), (b, second) in product(*map(_products, args))]
    elif op == "/":
        found = [(size, (*factors, ("/", args[1]))) for size, factors in _products(args[0])]
    usable = found and len(found) <= _MOST_PRODUCTS and all(abs(size) < 1e300 for size, _ in found)
    return found if found and usable else [(Fraction(1), (("*", formula),))]


def _monomial(factors: Factors) -> Monomial:
    return tuple(sorted(op + to_text(factor) for op, factor in factors))


def _added(sums: Iterable[Polynomial]) -> Polynomial:
    whole: Polynomial = {}
    for each in sums:
        whole |= {key: whole.get(key, 0) + size for key, size in each.items()}
    return {key: size for key, size in whole.items() if size}


def _groups(gains: dict[int, Polynomial]) -> Iterator[list[int]]:
    """The groups of gains whose parts cancel, as the shares p and 1 - p of one loss do."""
    waiting = list(gains)
    while waiting:
        group = [waiting.pop(0)]
        for member in group:  # it grows as it is read
            joining = [
                i for i in waiting if any(size * gains[i].get(key, 0) < 0 for key, size in gains[member].items())
            ]
            group += joining
            waiting = [i for i in waiting if i not in joining]
        yield group


def _less(loss: Polynomial, gain: Polynomial) -> Polynomial | None:
    """What is left of a loss that supplies a gain, if it can. What is left may subtract only a share of itself."""
    if not all(key in loss and 0 < size / loss[key] <= 1 for key, size in gain.items()):
        return None
    left = _added([loss, {key: -size for key, size in gain.items()}])
    whole = [set(key) for key, size in left.items() if size > 0]
    return left if all(size > 0 or any(part <= set(key) for part in whole) for key, size in left.items()) else None


def _term(size: Fraction, factors: Factors) -> Formula:
    if abs(size) == 1 and factors and factors[0][0] == "*":
        term, rest = factors[0][1], factors[1:]
    else:
        term, rest = number(float(abs(size))), factors
    for op, factor in rest:
        term = Formula(op, (term, factor))
    return term if size > 0 else Formula("neg", (term,))


def flows_of(equations: Mapping[str, Formula], unused: Callable[[str], str]) -> list[Flow]:
    """One flow for each term. A term that one equation loses and another gains is a flow between the two.

    `unused` turns a wish for a name into one that nothing else has.
    """
    terms = [(name, gain, term) for name, formula in equations.items() for gain, term in _terms(formula, True)]
    gains: dict[tuple[tuple[str, ...], ...], list[int]] = {}
    for position, (_, gain, term) in enumerate(terms):
        if gain:
            gains.setdefault(_signature(term), []).append(position)
    flows: dict[int, Flow] = {}
    for position, (name, gain, term) in enumerate(terms):
        if gain:
            flows.setdefault(position, Flow("", None, name, term))
            continue
        waiting = gains.get(_signature(term), [])
        partner = next((other for other in waiting if terms[other][0] != name), None)
        if partner is None:
            flows[position] = Flow("", name, None, term)
        else:
            waiting.remove(partner)
            flows[partner] = Flow("", name, terms[partner][0], term)
    return [replace(flow, name=unused(_name(flow))) for flow in _balance([flows[i] for i in sorted(flows)])]


def _name(flow: Flow) -> str:
    if flow.source and flow.target:
        name = f"{flow.source}_to_{flow.target}"
    else:
        name = f"{flow.target}_in" if flow.target else f"{flow.source}_out"
    return "".join(c if c.isalnum() else "_" for c in name.replace("]", ""))


def _terms(formula: Formula, gain: bool) -> Iterator[tuple[bool, Formula]]:
    """The terms of a sum, each with its sign taken out."""
    if formula.op in ("+", "neg"):
        for arg in formula.args:
            yield from _terms(arg, gain != (formula.op == "neg"))
    elif formula.op != "number" or formula.value:
        positive, term = _unsigned(formula)
        yield gain == positive, term


def _unsigned(formula: Formula) -> tuple[bool, Formula]:
    """Whether a term is written as positive, and the term without its signs."""
    if formula.op == "number":
        return formula.value >= 0, replace(formula, value=abs(formula.value))
    if formula.op not in ("*", "/", "neg"):
        return True, formula
    signs, args = zip(*map(_unsigned, formula.args), strict=True)
    positive = reduce(lambda a, b: a == b, signs, formula.op != "neg")
    if formula.op == "neg" or (formula.op == "*" and args[0].op == "number" and args[0].value == 1):
        return positive, args[-1]
    return positive, replace(formula, args=args)


def factors(formula: Formula) -> tuple[list[Formula], list[Formula]]:
    """What a product multiplies, and what it divides by."""
    if formula.op not in ("*", "/"):
        return [formula], []
    (above, below), other = factors(formula.args[0]), factors(formula.args[1])
    up, down = other if formula.op == "*" else other[::-1]
    return above + up, below + down


def _signature(term: Formula) -> tuple[tuple[str, ...], ...]:
    """A key that is the same for products that differ only in the order of their factors."""
    return tuple(tuple(sorted(map(to_text, side))) for side in factors(term))
