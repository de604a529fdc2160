"""SBML, to and from a model."""
