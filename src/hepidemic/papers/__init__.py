"""A folder of model, study and claims files to a `Reproduction`: each printed value beside the recomputed one."""

from hepidemic.papers.reproduce import reproduce
from hepidemic.papers.result import Reproduction

__all__ = ["Reproduction", "reproduce"]
