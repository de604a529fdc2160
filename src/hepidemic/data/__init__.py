"""Users' files to series of counts.

A file becomes sheets of cells (`sheets`), a sheet becomes tables (`layout`), a table's columns get
roles (`columns`), its cells become dated facts (`facts`), and the facts are added into series (`assembly`).
"""

from hepidemic.data.options import ReadOptions
from hepidemic.data.read import read, read_series
from hepidemic.data.result import Reading
from hepidemic.data.series import Kind, Series

__all__ = ["Kind", "ReadOptions", "Reading", "Series", "read", "read_series"]
