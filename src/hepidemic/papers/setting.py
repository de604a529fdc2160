"""The model, values and moment in which a formula of a claims file is evaluated.

A setting has any number of members, so that a sweep, a sample or the times of a run are all evaluated at once.
Every value is an array whose last axis is the members, or has length 1 if it is the same for them all.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.errors import InputError
from hepidemic.model import Change, Formula, Model, Schedule
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.graph import Program
from hepidemic.model.lowering import Lowered, derived
from hepidemic.papers.folder import Flows, Folder, ResultCache
from hepidemic.papers.grammar import Definitions, definitions_of


def _program(model: Model, formula: Formula) -> Program:
    return Program([Lowered(model)(formula)])


@dataclass(frozen=True, eq=False)
class Setting:
    """The model, values and moment in which a formula is evaluated.

    `values` holds parameters, starting sizes and definitions by flat name. With no `state`, it is the start.
    """

    folder: Folder
    source: str
    flows: Flows
    definitions: Definitions
    values: Mapping[str, Array] = field(default_factory=dict)
    changes: tuple[tuple[str, Array, float], ...] = ()  # a parameter, its new value, and from when
    size: int = 1
    state: Array | None = None  # [member, compartment]
    time: Array = field(default_factory=lambda: np.zeros(1))

    @staticmethod
    def of(folder: Folder) -> "Setting":
        """The paper as printed, but for the user's own values."""
        defined = definitions_of(folder.file.definitions, folder.place("definitions"))
        return Setting(folder, folder.file.model, {}, defined).overridden()

    @cached_property
    def cache(self) -> ResultCache:
        return ResultCache()

    @cached_property
    def model(self) -> Model:
        """The model's structure. Its own values are those of its file."""
        return self.folder.model(self.source, self.flows)

    @cached_property
    def _given(self) -> dict[str, Array]:
        model = self.model
        return {n: v for n, v in self.values.items() if n in model.parameters or n in model.compartments}

    @cached_property
    def first(self) -> Model:
        """The model with the values of the first member."""
        return self.model.with_values({name: float(value[0]) for name, value in self._given.items()})

    @cached_property
    def ensemble(self) -> Ensemble:
        def each(value: Array) -> Array:
            return np.broadcast_to(value, self.size)

        changes = sorted(self.changes, key=lambda change: change[2])
        schedule = Schedule(tuple(Change(name, to=each(value), start=start) for name, value, start in changes))
        return Ensemble.of(self.model, {n: each(v) for n, v in self._given.items()}, schedule, members=self.size)

    @property
    def sizes(self) -> Array:
        """[member, compartment] at this moment."""
        return self.ensemble.starts if self.state is None else self.state

    def alone(self, what: str) -> Model:
        """The model, for work that is done on one set of values."""
        if self.size > 1:
            hint = "Use it outside sweeps, samples and lists of times."
            raise InputError(f"{what} needs one set of values, and here there are {self.size:,}", hint=hint)
        return self.first

    def measure(self, formula: Formula) -> Array:
        """A formula in the model's own flat names."""
        if formula.op == "name" and formula.name in self.model.parameters:
            return self.values.get(formula.name, np.array([self.model.parameters[formula.name].value]))
        program = derived(self.model, _program, formula)
        return program(y=self.sizes, p=self.ensemble.parameters, t=self.time[:, None])[:, 0]

    def targets(self, name: str) -> list[str]:
        """The flat names that setting a name would change."""
        return [name] if name in self.definitions else self.model.settable(name)

    def having(self, values: Mapping[str, Array]) -> "Setting":
        """With other values, by flat name. During a run or at an equilibrium, a compartment's is its size there."""
        self.model.checked({n: v[0] for n, v in values.items() if len(v) == 1 and n not in self.definitions})
        if self.state is None:
            return replace(self, values={**self.values, **values})
        state, names = self.state.copy(), list(self.model.compartments)
        for name in values.keys() & set(names):
            state[:, names.index(name)] = values[name]
        return replace(self, state=state, values={**self.values, **{n: v for n, v in values.items() if n not in names}})

    def overridden(self, among: set[str] | None = None) -> "Setting":
        """With the user's own values in place, or those of them that are `among` some flat names."""
        overrides = self.folder.overrides
        flat = self.model.checked(self.folder.own_values(self.model))
        flat |= {name: np.array(value) for name, value in overrides.items() if name in self.definitions}
        return self.having({name: value.reshape(1) for name, value in flat.items() if among is None or name in among})

    def repeated(self, count: int) -> "Setting":
        """All the members, `count` times over."""
        limits.require(count * self.size, limits.DRAWS, "values at once", hint="Use fewer samples or times.")

        def tile(value: Array) -> Array:
            return value if len(value) == 1 else np.tile(value, count)

        return replace(
            self,
            size=count * self.size,
            values={name: tile(value) for name, value in self.values.items()},
            changes=tuple((name, tile(value), start) for name, value, start in self.changes),
            state=None if self.state is None else np.tile(self.state, (count, 1)),
            time=tile(self.time),
        )

    def along(self, times: Array, states: Array) -> "Setting":
        """One member for each time and member of a run [member, time, compartment], with its changes made."""
        wide, time = self.repeated(len(times)), np.repeat(times, self.size)
        values = dict(wide.values)
        for name, value, start in sorted(wide.changes, key=lambda change: change[2]):
            values[name] = np.where(time >= start, value, values.get(name, self.model.parameters[name].value))
        state = states.swapaxes(0, 1).reshape(wide.size, -1)
        return replace(wide, values=values, changes=(), state=state, time=time)

    def gathered(self, value: Array, count: int) -> Array:
        """A value of `repeated(count)`, as a list of `count` values of this setting."""
        whole = np.broadcast_to(value, (*value.shape[:-1], count * self.size))
        return np.moveaxis(whole.reshape(*value.shape[:-1], count, self.size), -2, 0)
