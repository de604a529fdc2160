"""Results as charts, tables, HTML and LaTeX. Nothing is calculated here.

Importing this package is cheap, so that a command which prints one table does not load the rest.
"""
