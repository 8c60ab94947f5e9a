"""The parts of the runner that `tuning` calls by itself."""

from .clock import race
from .runner import in_new_process, parser, place_of, report

__all__ = ["in_new_process", "parser", "place_of", "race", "report"]
