"""The run-time inputs of a model, and the values of formulas given them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import InputError, listing
from hepidemic.model.events import EventValues
from hepidemic.model.formula import Formula
from hepidemic.model.graph import Expr, Program, tangents
from hepidemic.model.lowering import Lowered, derived
from hepidemic.model.model import Model, in_order
from hepidemic.model.schedule import Schedule


@dataclass(frozen=True)
class Ensemble:
    """One model with many sets of values. A single run is an ensemble of one member.

    The slopes are the derivatives of the inputs along each direction in which sensitivities are wanted.
    """

    model: Model
    parameters: Array  # [member, parameter]
    starts: Array  # [member, compartment]
    parameter_slopes: Array  # [member, direction, parameter]
    start_slopes: Array  # [member, direction, compartment]
    schedule: Schedule = field(default_factory=Schedule)
    moving: tuple[str, ...] = ()  # the parameters that have a slope

    @staticmethod
    def of(
        model: Model,
        values: Mapping[str, Array] | None = None,
        schedule: Schedule | None = None,
        slopes: Mapping[str, Array] | None = None,
        members: int = 1,
    ) -> "Ensemble":
        """An ensemble from values [member] and slopes [member, direction] by flat name. The model has the rest."""
        values, slopes, schedule = values or {}, slopes or {}, schedule or Schedule()
        count = Ensemble.count(values, schedule, members)
        directions = max((slope.shape[1] for slope in slopes.values()), default=0)

        def gather(defaults: Mapping[str, float]) -> tuple[Array, Array]:
            table, moves = np.empty((count, len(defaults))), np.zeros((count, directions, len(defaults)))
            table[:] = list(defaults.values())
            for column, name in enumerate(defaults):
                if name in values:
                    table[:, column] = values[name]
                if name in slopes:
                    moves[:, :, column] = slopes[name]
            return table, moves

        p, dp = gather({name: parameter.value for name, parameter in model.parameters.items()})
        y, dy = gather({name: compartment.start.value for name, compartment in model.compartments.items()})
        calculated = tuple(n for n, c in model.compartments.items() if c.start.op != "number" and n not in values)
        if calculated:
            if directions:
                dy = derived(model, _starting_program, calculated, True)(p=p[:, None], y=y[:, None], dp=dp, dy=dy)
            y = derived(model, _starting_program, calculated, False)(p=p, y=y)
        return Ensemble(model, p, y, dp, dy, schedule, tuple(name for name in model.parameters if name in slopes))

    @staticmethod
    def count(values: Mapping[str, Array], schedule: Schedule, default: int = 1) -> int:
        """The number of members that some values are for."""
        given = [*values.values(), *(v for c in schedule.changes for v in (c.to, c.times) if v is not None)]
        lengths = {np.size(value) for value in given if np.ndim(value)}
        if len(lengths) > 1:
            raise InputError(
                f"the values have different lengths: {sorted(lengths)}", hint="Give one value for each member."
            )
        return max(lengths, default=default)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def directions(self) -> int:
        return self.start_slopes.shape[1]

    def part(self, members: slice | Array) -> "Ensemble":
        """Some of the members."""
        return replace(
            self,
            parameters=self.parameters[members],
            starts=self.starts[members],
            parameter_slopes=self.parameter_slopes[members],
            start_slopes=self.start_slopes[members],
            schedule=self.schedule.for_members(members),
        )

    def frozen(self, time: float) -> "Ensemble":
        """The ensemble with the parameters in force at one time held for ever."""
        values, slopes = self.parameters_at(min(time, 1e300))
        return replace(self, parameters=values, parameter_slopes=slopes, schedule=Schedule())

    def parameters_at(self, time: float) -> tuple[Array, Array]:
        """The parameters in force at a time, and their slopes."""
        return self.schedule.apply(time, list(self.model.parameters), self.parameters, self.parameter_slopes)


def _starting_program(model: Model, calculated: tuple[str, ...], slopes: bool) -> Program:
    """Starting sizes that are formulas. In one, a compartment's name means its own starting size."""
    lowered = Lowered(model)
    lowered.meanings["t"] = lowered.graph.zero
    for name, formula in in_order(model.formulas | {n: model.compartments[n].start for n in calculated}).items():
        lowered.meanings[name] = lowered(formula)
    return _program(lowered, [lowered.meanings[name] for name in model.compartments], slopes)


def _formula_program(model: Model, formulas: tuple[Formula, ...], slopes: bool) -> Program:
    lowered = Lowered(model)
    return _program(lowered, [lowered(formula) for formula in formulas], slopes)


def _program(lowered: Lowered, outputs: list[Expr], slopes: bool) -> Program:
    """The program of some expressions, or else of their derivatives."""
    if slopes:
        moves = lowered.graph.inputs("dy", len(lowered.y)) + lowered.graph.inputs("dp", len(lowered.p))
        outputs = tangents(outputs, dict(zip(lowered.y + lowered.p, moves, strict=True)))
    return Program(outputs)


def evaluate(
    ensemble: Ensemble,
    formulas: Sequence[Formula],
    times: Array,
    states: Array,
    state_slopes: Array | None = None,
    *,
    history: EventValues | None = None,
) -> Array:
    """Formulas along states [member, time, compartment], as [member, time, formula].

    Given `state_slopes` [member, time, direction, compartment], their slopes [member, time, direction, formula].
    `history` is that of the solution, for formulas of parameters that events set.
    """
    model = ensemble.model
    if history is None and model.event_parameters and np.any(times):
        used = model.uses(formulas)
        if changed := [name for name in model.event_parameters if name in used]:
            message = f"this step cannot follow {listing(changed)}, which an event sets"
            raise InputError(message, place=model.file, hint="Use a formula of the compartments.")
    program = derived(model, _formula_program, tuple(formulas), state_slopes is not None)
    result = np.empty((*(states if state_slopes is None else state_slopes).shape[:-1], len(formulas)))
    segment = np.searchsorted(ensemble.schedule.breaks, times, side="right")
    for rows in (np.flatnonzero(segment == each) for each in np.unique(segment)):
        p, dp = ensemble.parameters_at(times[rows[0]])
        t, y = times[None, rows, None], states[:, rows]
        if state_slopes is None:
            p = p[:, None]
            if history is not None:
                p = np.repeat(p, len(rows), axis=1)
                p[..., np.isin(list(model.parameters), model.event_parameters)] = history.at(times[rows])
            result[:, rows] = program(y=y, p=p, t=t)
        else:
            result[:, rows] = program(
                y=y[:, :, None], p=p[:, None, None], t=t[..., None], dy=state_slopes[:, rows], dp=dp[:, None]
            )
    return result
