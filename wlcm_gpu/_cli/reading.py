"""A command's flags, as a request to read its file."""

import argparse
from typing import Any

from .._io.records import Form
from .._io.request import Request
from .._io.selection import Wishes


def request(args: argparse.Namespace, wishes: Wishes, most_held: int, **options: Any) -> Request:
    """A table of over `most_held` bytes is read in pieces, unless --max-bytes gives the limit."""
    limit = Form.max_bytes if args.max_bytes is None else args.max_bytes
    return Request.checked(
        wishes._replace(id_column=args.id_column),
        Form(args.encoding, args.separator, args.decimal, args.header_line, args.sheet, limit),
        layout=args.layout,
        long_columns=args.long_columns or None,
        absent=args.absent,
        most_held=most_held if args.max_bytes is None else None,
        prefers_sparse=True,
        **options,
    )
