"""Draft a description of a file's columns, to edit and pass to `fit --columns`."""

import argparse
import sys
from pathlib import Path

from . import arguments, drafts, outputs
from .console import Console

EXAMPLES = """
  wlcm-gpu describe survey.csv --out columns.csv
  wlcm-gpu describe export.xlsx --items 'Q*' --missing -99 --out columns.csv"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="as for fit")
    add("--out", type=Path, metavar="FILE", help="write the draft here, and not to the terminal")
    group = arguments.add_reading(parser)
    arguments.add_items(group)
    group.add_argument("--weights", metavar="COLUMN", help="the column of the subjects' weights")


def run(args: argparse.Namespace, console: Console) -> None:
    from .preparing import read_file

    outputs.check_targets([args.out] if args.out else [], args.file)
    table = read_file(args, takes_nominal=True, is_draft=True)
    for line in table.describe():
        console.note(console.in_flags(line))
    if not args.out:
        sys.stdout.write(table.columns.to_csv())
        return
    with outputs.staged(args.out.parent, [args.out.name]) as folder:
        table.columns.save(folder / args.out.name)
        drafts.keep_earlier(args.out, folder / args.out.name, console)
    console.note(f"Wrote {args.out}. Edit it, and pass it to fit with --columns.")
