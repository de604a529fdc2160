"""A model to machine code, and its solution for one set of values or for many."""

from hepidemic.engine.failures import Failure
from hepidemic.engine.simulate import Run, simulate
from hepidemic.engine.solve import Settings, Solution, solve
from hepidemic.engine.solver import Solver
from hepidemic.engine.summary import Summary, summarise

__all__ = ["Failure", "Run", "Settings", "Solution", "Solver", "Summary", "simulate", "solve", "summarise"]
