"""Which inputs matter: partial rank correlation and Sobol indices."""

from hepidemic.sensitivity.analyse import analyse_sensitivity
from hepidemic.sensitivity.result import Response, Sensitivity

__all__ = ["Response", "Sensitivity", "analyse_sensitivity"]
