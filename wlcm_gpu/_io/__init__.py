"""Users' files: from a survey export to a matrix, and results back to CSV."""

from .reading import read_responses
from .table import ResponseTable

__all__ = ["ResponseTable", "read_responses"]
