"""Text in any encoding as UTF-8, a chunk of whole lines at a time."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator

from .._core.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def as_utf8(chunks: Iterable[bytes], encoding: str | None, notes: list[str]) -> Iterator[bytes]:
    """Whole lines of UTF-8, without a mark or NULs, and with \\n for every line end."""
    rest = iter(chunks)
    first = next(rest, b"")
    chunks = itertools.chain([first], rest)
    if encoding := encoding or _marked_encoding(first):
        chunks = _recoded(chunks, _decoder(encoding, first), encoding)
    n_lines, is_noted = 0, False
    for number, (data, is_last) in enumerate(_whole_lines(chunks)):
        if not encoding and (stray := _first_stray(data)) is not None:
            if not is_noted:
                notes.append(_guess_note(n_lines + data.count(b"\n", 0, stray) + 1))
            # Other bytes are read as Windows-1252. No digit or separator hangs on this.
            data, is_noted = data.decode(errors="surrogateescape").translate(_STRAY).encode(), True
        if number == 0:
            data = data.removeprefix(codecs.BOM_UTF8)
            _check_is_text(data)
        n_lines += 0 if is_last else data.count(b"\n")
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield data.replace(b"\0", b"").removesuffix(b"\x1a")


def with_last(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Each chunk, and whether it is the last."""
    for chunk, following in itertools.pairwise(itertools.chain(chunks, [None])):
        assert chunk is not None
        yield chunk, following is None


def _whole_lines(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
    rest = b""
    for chunk, is_last in with_last(chunks):
        data = rest + chunk
        if is_last:
            yield data, True
            return
        end = 1 + max(data.rfind(b"\n"), data.rstrip(b"\r").rfind(b"\r"))  # \n may follow a last \r
        rest = data[end:]
        if end:
            yield data[:end], False


def _check_is_text(data: bytes) -> None:
    head = data[:4096].decode(errors="ignore")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", head)) > 4 + len(head) // 20:
        raise InputError(
            "The file is neither text nor Excel, SPSS, Stata, SAS, Parquet, HDF5, .npy or .npz. "
            "Export it in one of those forms, or pass encoding=."
        )


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[:400:2], data[1:400:2]  # UTF-16 without a mark: ASCII has a zero byte
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return name
    return None


def _decoder(encoding: str, start: bytes) -> codecs.IncrementalDecoder:
    try:
        b"text".decode(encoding, "ignore")
    except LookupError as error:
        raise InputError(f"encoding is {encoding!r}; pass a name such as 'cp1251'.") from error
    name = codecs.lookup(encoding).name
    lacks_mark = name in _MARKS.values() and not start.startswith(tuple(_MARKS))
    return codecs.getincrementaldecoder(f"{name}-le" if lacks_mark else name)()


def _recoded(
    chunks: Iterable[bytes], decoder: codecs.IncrementalDecoder, encoding: str
) -> Iterator[bytes]:
    line = 1
    for chunk, is_last in with_last(chunks):
        _, byte_order = decoder.getstate()
        try:
            text = decoder.decode(chunk, is_last)
        except UnicodeDecodeError as error:
            decoder.setstate((b"", byte_order))
            decoder.errors = "replace"
            line += decoder.decode(error.object[: error.start]).count("\n")
            raise InputError(
                f"Line {line} is not valid {encoding}. Pass the file's own encoding as encoding=."
            ) from error
        line += text.count("\n")
        yield text.encode()


def _first_stray(data: bytes) -> int | None:
    """The position of the first byte that is not UTF-8."""
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def _guess_note(line: int) -> str:
    return (
        f"The text is not UTF-8 (line {line}) and was read as Windows-1252. If names look wrong, "
        "pass the code page as encoding=."
    )
