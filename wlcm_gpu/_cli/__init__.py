"""The `wlcm-gpu` command. Each subcommand is a module with `configure`, `run` and examples."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence

from .._core.errors import WlcmError
from .._core.version import __version__
from . import bench, check, demo, describe, fit, predict, simulate, transitions
from .console import Console

_COMMANDS = {
    "demo": demo,
    "describe": describe,
    "fit": fit,
    "predict": predict,
    "transitions": transitions,
    "simulate": simulate,
    "check": check,
    "bench": bench,
}


def _parser() -> tuple[argparse.ArgumentParser, dict[str, set[str]]]:
    """With each subcommand's flags."""
    parser = argparse.ArgumentParser(
        prog="wlcm-gpu",
        description="Sort subjects into latent classes by their answers.",
        epilog="Start with `wlcm-gpu demo`, then `wlcm-gpu fit survey.csv --out results`.",
    )
    parser.add_argument("--version", action="version", version=f"wlcm_gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    flags = {}
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"examples:{module.EXAMPLES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.configure(command)
        flags[name] = set(re.findall(r"--[a-z-]+", command.format_usage()))
    return parser, flags


def _with_negative_values(argv: list[str]) -> list[str]:
    """argparse would take the -9,-8 of `--missing -9,-8` for a flag."""
    joined: list[str] = []
    for word in argv:
        if joined and joined[-1] in ("--missing", "--scale") and re.match(r"-[\d.,]|-$", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser, flags = _parser()
    args = parser.parse_args(_with_negative_values(argv))
    args.argv = argv
    # Advice from `describe` may be for the fit that follows.
    lacks = set() if args.command == "describe" else flags["fit"] - flags[args.command]
    with Console(lacks) as console:
        try:
            return _COMMANDS[args.command].run(args, console) or 0
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except WlcmError as error:
            console.fail(str(error))
        except OSError as error:
            console.fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        except MemoryError:
            console.fail("Out of memory. Store the answers as .npy, which is fitted out of core.")
        except KeyboardInterrupt:
            console.fail("Interrupted.")
            return 130
    return 1
