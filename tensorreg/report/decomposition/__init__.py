"""The report of a decomposition."""

from tensorreg.report.decomposition.sections import Decomposed

__all__ = ["Decomposed"]
