"""Users' files: from a survey export to a matrix, and results back to CSV or Parquet.

`reading` has the steps. `formats` tells what a file is, and gives a `Sheet` of cells, a matrix, or
Parquet files. `tidying` drops the rows that are nobody's. Then `sheets`, `long` or `matrices` makes
the `ResponseTable`: `cells` parses the columns, and `columns` describes them and applies that
description. A table too large to hold is first read into a `digest`, which settles its
description; `batches` and `on_disk` then convert it a piece at a time.
"""

from .reading import read_responses
from .table import ResponseTable

__all__ = ["ResponseTable", "read_responses"]
