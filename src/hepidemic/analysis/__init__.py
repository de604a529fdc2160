"""The mathematics of a model: R0, equilibria, stability, proofs and bifurcations."""

from hepidemic.analysis.analyse import analyse
from hepidemic.analysis.bifurcation import Bifurcation, bifurcate
from hepidemic.analysis.result import Analysis, Equilibrium

__all__ = ["Analysis", "Bifurcation", "Equilibrium", "analyse", "bifurcate"]
