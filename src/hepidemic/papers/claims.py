"""One claim: its value as printed, its value under the readings, and its verdict."""

from typing import NamedTuple

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, HepidemicError, InputError
from hepidemic.papers.evaluation import fill_template, guard_arithmetic, numbers_of, value_of, within
from hepidemic.papers.grammar import names_in, parse
from hepidemic.papers.leads import leads_for_formula, leads_for_numbers
from hepidemic.papers.result import NOT_PRINTED, Claim, Value, Verdict
from hepidemic.papers.schema import ClaimTable
from hepidemic.papers.setting import Setting

HOLDS, FAILS = "holds", "does not hold"


class _Outcome(NamedTuple):
    """What one attempt at a claim gave."""

    value: Value = None
    agrees: bool = False
    failure: str = ""
    fault: str = ""  # the failure without its hint


def one_line(error: HepidemicError) -> str:
    head = f"{error.place}: {error.message}" if error.place else error.message
    return f"{head.rstrip('.')}. {error.hint}".strip()


def tolerance(table: ClaimTable) -> Array | None:
    """How far each recomputed number may lie from the printed one."""
    if isinstance(table.printed, str | None):
        return None
    return np.add(table.within or 0, (table.relative or 0) * np.abs(np.array(table.printed, float)))


def _numbers(table: ClaimTable, formula: str, setting: Setting) -> _Outcome:
    found = numbers_of(formula, setting)
    if not np.isfinite(found).any():
        raise ComputationError("the formula gives no finite number with these values")
    if (margin := tolerance(table)) is None:
        return _Outcome(found.ravel().tolist() if found.ndim else found.item())
    if found.size != margin.size:
        raise InputError(f"the formula gives {found.size} numbers, and {margin.size} are printed")
    found, printed = found.reshape(margin.shape), np.array(table.printed, float)
    return _Outcome(found.tolist(), bool((np.abs(found - printed) <= margin + 1e-14 * np.abs(printed)).all()))


def _worked(table: ClaimTable, formula: str, base: Setting, cases: list[str]) -> _Outcome:
    setting = within(base, cases)
    if table.test:
        found = numbers_of(formula, setting)
        if not found.size or not np.isin(found, (0, 1)).all():
            raise ComputationError("the test is neither true nor false", hint="It must compare numbers that exist.")
        return _Outcome(
            fill_template(table.say, setting) if table.say else HOLDS if found.all() else FAILS, bool(found.all())
        )
    if not table.identity and not isinstance(table.printed, str):
        return _numbers(table, formula, setting)
    from hepidemic.papers import algebra

    for name in (name for name in cases if setting.folder.cases[name].change):
        hint = "Write the change in the formula, as with(f, name = value)."
        raise InputError(f"exact algebra is for all values, so it cannot take the change in {name}", hint=hint)
    if table.identity:
        agrees = algebra.holds(formula, setting)
        return _Outcome(HOLDS if agrees else FAILS, agrees)
    return _Outcome(*algebra.derived_formula(formula, str(table.printed), setting))


def _attempt(table: ClaimTable, formula: str | None, base: Setting, cases: list[str]) -> _Outcome:
    try:
        with guard_arithmetic():
            return _worked(table, formula, base, cases) if formula else _Outcome()
    except HepidemicError as error:
        return _Outcome(failure=one_line(error), fault=f"{error.message.rstrip('.')}.")


def labels_of(labels: list[str] | str, setting: Setting) -> list[str]:
    """Labels as they are listed, or from a formula: a list of names or texts as it is written, or else numbers."""
    if isinstance(labels, list):
        return labels

    with guard_arithmetic():
        if labels.strip() == "state":
            return list(setting.model.compartments)
        try:
            names, several = names_in(parse(labels), setting.definitions)
            if several:
                return names
        except InputError:
            pass
        return [
            each if isinstance(each, str) else f"{each:.10g}" for each in value_of(labels, setting).ravel().tolist()
        ]


def _leads(table: ClaimTable, setting: Setting) -> list[str]:
    sides = [side.strip() for side in (table.identity or "").split("==")]
    if len(sides) == 2 and "r0" in sides:
        return leads_for_formula("r0", sides[sides[0] == "r0"], setting)
    if not table.compute:
        return []
    if (margin := tolerance(table)) is None:
        return leads_for_formula(table.compute, str(table.printed), setting)
    return leads_for_numbers(table.compute, np.array(table.printed, float), margin, setting)


def judge(name: str, table: ClaimTable, base: Setting) -> tuple[Claim, str]:
    """A claim, and what went wrong if it could not be computed as its file intends."""
    plain = _attempt(table, table.formula, base, table.case)
    read = _Outcome()
    if table.readings:
        read = _attempt(table, table.instead or table.formula, base, [*table.case, *table.readings])
    readings = [base.folder.file.readings[each] for each in table.readings]
    printed = HOLDS if table.printed is None and (table.identity or table.test) else table.printed
    verdict: Verdict = "differs"
    if table.missing or printed is None or (plain.failure and not read.agrees):
        verdict = "not_checkable"
    elif plain.agrees:
        verdict = "reproduces"
    elif read.agrees and all(each.kind == "reading" for each in readings):
        verdict = "reproduces_under_reading"
    # A formula that has no meaning as printed may get one from a reading.
    failure = plain.failure if plain.failure and not read.agrees else read.failure
    try:
        with guard_arithmetic():
            labels = labels_of(table.labels, within(base, table.case))
    except HepidemicError as error:
        labels, failure = [], failure or f"its labels: {one_line(error)}"
    explained = "not_found" if not read.agrees else "inferred" if any(r.inferred for r in readings) else "demonstrated"
    reference, margin = printed is None and not table.missing, tolerance(table)
    reasons = [table.missing, NOT_PRINTED * reference]
    if plain.failure:  # where a reading mends it, the fault is the paper's, and a hint about the file would mislead
        reasons.append(f"As printed, it cannot be computed: {plain.fault if read.agrees else plain.failure}")
    if read.failure not in ("", plain.failure):
        reasons.append(f"Under the reading, it cannot be computed: {read.failure}")
    claim = Claim(
        id=f"{base.folder.name}.{name}",
        about=table.about or table.formula or name,
        printed=printed,
        computed=plain.value,
        verdict=verdict,
        reference=reference,
        readings=table.readings,
        under_reading=read.value,
        cause=explained if verdict in ("differs", "reproduces_under_reading") else None,  # type: ignore[arg-type]
        tolerance=None if margin is None else margin.tolist(),
        labels=labels,
        reason=" ".join(filter(None, reasons)),
        note=table.note,
        leads=_leads(table, within(base, table.case)) if verdict == "differs" and not read.agrees else [],
    )
    return claim, failure
