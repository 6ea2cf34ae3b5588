"""The lines of a STAR file as UTF-8, whatever its encoding, line ends and compression."""

import codecs
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

from aspire_orbit.storage.files.limits import MAX_STAR_BYTES, MAX_STAR_LINE_BYTES
from aspire_orbit.storage.files.streams import CHUNK_BYTES, FileFault, PathLike, open_decompressed

LEGACY_ENCODING = "cp1252"
_DOS_END_OF_FILE = b"\x1a"


def read_line_batches(path: PathLike) -> Iterator[list[bytes]]:
    """Lists of consecutive lines. They stay bytes, which split on ASCII blanks only."""
    with open_decompressed(path) as stream:
        first = stream.read(CHUNK_BYTES)
        chunks: Iterable[bytes] = chain([first], iter(partial(stream.read, CHUNK_BYTES), b""))
        if encoding := _wide_encoding(first):
            chunks = _transcode(chunks, encoding)
        total, unfinished = 0, b""
        for chunk in chunks:
            total += len(chunk)
            if total > MAX_STAR_BYTES:
                raise FileFault(f"is past the limit of {MAX_STAR_BYTES >> 30} GiB. Split the list")
            if b"\0" in chunk or len(unfinished) > MAX_STAR_LINE_BYTES:
                raise FileFault(
                    "is not STAR text or any other text, or is damaged. "
                    "Give a list of particles, an MRC stack or a folder of boxes"
                )
            text = unfinished + chunk
            end = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
            unfinished = text[end:]
            yield _utf8_lines(text[:end])
        yield _utf8_lines(unfinished.rstrip(_DOS_END_OF_FILE))


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by the zero bytes of ASCII letters."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        opening = start[:8].decode(encoding, "replace")
        if opening.startswith("\ufeff") or (opening and opening.isascii() and "\0" not in opening):
            return encoding
    return None


def _transcode(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(chunks, encoding):
            yield text.encode()
    except UnicodeError as error:
        raise FileFault(f"is damaged or cut short as {encoding} text. Copy it again") from error


def _utf8_lines(text: bytes) -> list[bytes]:
    lines = text.splitlines() if b"\r" in text else text.split(b"\n")  # the second is faster
    if text.isascii():
        return lines
    # Line by line, because joined files mix encodings and carry marks in their middle.
    return [_utf8(line.removeprefix(codecs.BOM_UTF8)) for line in lines]


def _utf8(line: bytes) -> bytes:
    """The line as UTF-8. One that is not is taken to be in a legacy encoding."""
    try:
        line.decode()
    except UnicodeDecodeError:
        try:
            return line.decode(LEGACY_ENCODING).encode()
        except UnicodeDecodeError:
            return line.decode("latin-1").encode()
    return line
