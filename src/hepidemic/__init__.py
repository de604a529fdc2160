"""Compartmental models of hepatitis B and C, from one model file and one data file to a report.

Names are imported on first use, so that `import hepidemic` and `hepidemic --help` stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hepidemic.analysis import Analysis as Analysis
    from hepidemic.analysis import Bifurcation as Bifurcation
    from hepidemic.analysis import analyse as analyse
    from hepidemic.analysis import bifurcate as bifurcate
    from hepidemic.data import Reading as Reading
    from hepidemic.data import Series as Series
    from hepidemic.data import read as read
    from hepidemic.data import read_series as read_series
    from hepidemic.data.trends import Trend as Trend
    from hepidemic.data.trends import trend as trend
    from hepidemic.engine import Run as Run
    from hepidemic.engine import Solver as Solver
    from hepidemic.engine import Summary as Summary
    from hepidemic.engine import simulate as simulate
    from hepidemic.engine import summarise as summarise
    from hepidemic.errors import ComputationError as ComputationError
    from hepidemic.errors import HepidemicError as HepidemicError
    from hepidemic.errors import InputError as InputError
    from hepidemic.errors import Notice as Notice
    from hepidemic.inference import Fit as Fit
    from hepidemic.inference import FitOptions as FitOptions
    from hepidemic.inference import Observation as Observation
    from hepidemic.inference import Vary as Vary
    from hepidemic.inference import fit as fit
    from hepidemic.inference.comparison import Comparison as Comparison
    from hepidemic.inference.comparison import compare as compare
    from hepidemic.library import load_model as load_model
    from hepidemic.model import Change as Change
    from hepidemic.model import Model as Model
    from hepidemic.papers import Reproduction as Reproduction
    from hepidemic.papers import reproduce as reproduce
    from hepidemic.report.write import write_report as write_report
    from hepidemic.sensitivity import Sensitivity as Sensitivity
    from hepidemic.sensitivity import analyse_sensitivity as analyse_sensitivity
    from hepidemic.study import NewStudy as NewStudy
    from hepidemic.study import Results as Results
    from hepidemic.study import list_levers as list_levers
    from hepidemic.study import new_study as new_study
    from hepidemic.study import run_study as run_study
    from hepidemic.study.convert import Converted as Converted
    from hepidemic.study.convert import convert as convert

_HOMES = {
    "analysis": ["Analysis", "Bifurcation", "analyse", "bifurcate"],
    "data": ["Reading", "Series", "read", "read_series"],
    "data.trends": ["Trend", "trend"],
    "engine": ["Run", "Solver", "Summary", "simulate", "summarise"],
    "errors": ["ComputationError", "HepidemicError", "InputError", "Notice"],
    "inference": ["Fit", "FitOptions", "Observation", "Vary", "fit"],
    "inference.comparison": ["Comparison", "compare"],
    "library": ["load_model"],
    "model": ["Change", "Model"],
    "papers": ["Reproduction", "reproduce"],
    "report.write": ["write_report"],
    "sensitivity": ["Sensitivity", "analyse_sensitivity"],
    "study": ["NewStudy", "Results", "list_levers", "new_study", "run_study"],
    "study.convert": ["Converted", "convert"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for package, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{package}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
