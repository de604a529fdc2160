"""Models and fitting problems in other programs' formats: SBML and PEtab."""

from hepidemic.exchange.read import read_model

__all__ = ["read_model"]
