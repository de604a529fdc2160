"""PEtab version 1, to and from a model with a design of experiments."""
