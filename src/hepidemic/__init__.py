"""Compartmental models of hepatitis B and C, from one model file and one data file to a report.

Names are imported on first use, so that `import hepidemic` and `hepidemic --help` stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hepidemic.analysis import Analysis, analyse
    from hepidemic.data import Series, read_series
    from hepidemic.engine import Run, simulate
    from hepidemic.errors import ComputationError, HepidemicError, InputError
    from hepidemic.library import load_model
    from hepidemic.model import Change, Model
    from hepidemic.report.writing import write_report
    from hepidemic.study import Results, new_study, run_study

_HOMES = {
    "analysis": ["Analysis", "analyse"],
    "data": ["Series", "read_series"],
    "engine": ["Run", "simulate"],
    "errors": ["ComputationError", "HepidemicError", "InputError"],
    "library": ["load_model"],
    "model": ["Change", "Model"],
    "report.writing": ["write_report"],
    "study": ["Results", "new_study", "run_study"],
}

__all__ = [
    "Analysis",
    "Change",
    "ComputationError",
    "HepidemicError",
    "InputError",
    "Model",
    "Results",
    "Run",
    "Series",
    "analyse",
    "load_model",
    "new_study",
    "read_series",
    "run_study",
    "simulate",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for package, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{package}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
