"""The way in and out of every public function: open the responses, and hand results back."""

from .columns import column_of, value_range
from .opening import open_job
from .options import Absent, Kernel, Library, NanPolicy, Options, takes_options
from .results import Job

__all__ = [
    "Absent",
    "Job",
    "Kernel",
    "Library",
    "NanPolicy",
    "Options",
    "column_of",
    "open_job",
    "takes_options",
    "value_range",
]
