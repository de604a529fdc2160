"""A study file, with its model and data, to `Results`."""

from hepidemic.study.new import NewStudy, new_study
from hepidemic.study.results import Results
from hepidemic.study.run import run_study
from hepidemic.study.steps.plans import list_levers

__all__ = ["NewStudy", "Results", "list_levers", "new_study", "run_study"]
