"""The data sets in a SAS transport file, of which readers know only the first."""

import re

from .._core.errors import InputError, listing

LIBRARY = b"HEADER RECORD*******LIB"
_RECORD = 80  # bytes
_HEADER = re.compile(rb"HEADER RECORD\*{7}(LIBRARY|LIBV8  |MEMBER |MEMBV8 ) HEADER RECORD!{7}")
_NAME_AT = 2 * _RECORD + 8  # from a member's header
_NAME_BYTES = {b"MEMBER ": 8, b"MEMBV8 ": 32}


def one_member(data: bytes, asked: str | None) -> bytes:
    """A transport file with the only data set, or with the one of this name."""
    members = _members(data)
    if len(members) < 2:
        return data
    by_name = {name.upper(): member for name, member in members.items()}
    if asked is None or asked.upper() not in by_name:
        raise InputError(
            f"The file holds the data sets {listing(list(members))}. Name one, as in "
            f"sheet={next(iter(members))!r}."
        )
    return data[: 3 * _RECORD] + by_name[asked.upper()]


def _members(data: bytes) -> dict[str, memoryview]:
    """By name. Files that were joined end to end repeat the library's header, and maybe a name."""
    headers = [found for found in _HEADER.finditer(data) if found.start() % _RECORD == 0]
    ends = [*(found.start() for found in headers[1:]), len(data)]
    members: dict[str, memoryview] = {}
    for header, end in zip(headers, ends, strict=False):
        if header[1] in _NAME_BYTES:
            member = memoryview(data)[header.start() : end]
            name = bytes(member[_NAME_AT:][: _NAME_BYTES[header[1]]]).decode("latin-1").strip()
            is_usable = name and name not in members
            members[name if is_usable else f"{name}#{len(members) + 1}"] = member
    return members
