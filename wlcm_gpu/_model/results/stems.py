"""The question that several items' names share, apart from what each adds to it."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

_LEAST_STEM = 24  # characters: a shorter one is no burden
_JOINTS = re.compile(r" ?\[(?=.*\]$)|: | [-–] |(?<=\?) ")


class Shortened(NamedTuple):
    """Names without their stems, and for each stem, the names that it was taken from."""

    names: list[str]
    stems: dict[str, list[str]]


def without_stems(names: Sequence[str]) -> Shortened:
    """Where two stems have the same part, each stem's letter tells them apart."""
    cuts = [_cuts(name) for name in names]
    uses = collections.Counter(stem for ways in cuts for stem in ways)
    # The stem that most names share, and of those the longest.
    chosen = [max(ways, key=lambda stem: (uses[stem], len(stem)), default="") for ways in cuts]
    shared = [stem for stem, count in collections.Counter(chosen).items() if stem and count > 1]
    parts = [
        ways[s] if s in shared else name for name, ways, s in zip(names, cuts, chosen, strict=True)
    ]
    marks = dict.fromkeys(shared, "")
    if len(shared) > 1 or len(set(parts)) < len(parts):
        marks = {stem: f"({_letters(i)}) " for i, stem in enumerate(shared)}
    short = [marks.get(stem, "") + part for stem, part in zip(chosen, parts, strict=True)]
    members = {
        marks[s] + s: [p for p, own in zip(parts, chosen, strict=True) if own == s] for s in shared
    }
    return Shortened(short, members)


def _cuts(name: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for joint in _JOINTS.finditer(name, _LEAST_STEM):
        part = name[joint.end() :]
        part = part.removesuffix("]") if "[" in joint[0] else part.lstrip("-– ")
        found |= {name[: joint.start()]: part} if part else {}
    return found


def _letters(number: int) -> str:
    return chr(ord("a") + number % 26) * (1 + number // 26)
