"""Users' files to series of counts."""

from hepidemic.data.reading import read_series
from hepidemic.data.series import Kind, Series

__all__ = ["Kind", "Series", "read_series"]
