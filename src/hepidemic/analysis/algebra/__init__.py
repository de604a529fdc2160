"""Exact algebra: formulas for R0 and the equilibria, and a proof that the list of equilibria is complete.

All of it runs under a time limit and is checked against the numbers. SymPy is imported here and in `proofs` alone.
"""
