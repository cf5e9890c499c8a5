"""Users' files as text, whatever their editor or spreadsheet saved."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError
from jaxepi.logs import log

Document = dict[str, Any]
"""A table of TOML or an object of JSON, whose entries may be of any type."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""Byte-order marks, each with its encoding."""
_SNIFFED = 2000
"""Bytes that are looked at to guess an encoding."""


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    try:
        with path.open("rb") as stream:
            content = b"" if path.stat().st_size > limit else stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from error
    if max(path.stat().st_size, len(content)) > limit:
        raise InputError(f"The {what} {path} is larger than the limit of {limit / 1e6:g} MB.")
    return content


def decode(
    content: bytes, path: Path, encoding: str | None = None, is_greek: Callable[[str], bool] | None = None
) -> str:
    """Unicode in any form is recognised. A file cannot name its code page, so the one taken is reported.

    `is_greek` says whether a reading in the Greek code page makes sense of the file.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:_SNIFFED]
    # Unmarked UTF-16 shows in Latin letters, each of which has a zero byte.
    if not (marked or encoding) and head.count(0) > len(head) // 4:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Name one such as utf-8, cp1250 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        page = "cp1253" if is_greek and is_greek(content.decode("cp1253", "replace")) else "cp1252"
        text = content.decode(page, "replace")
        # Western text has no runs of accented letters. Other scripts do, and so does UTF-8 with a stray byte.
        garbled = page == "cp1252" and re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x83]", content)
        if marked or encoding or garbled or "\ufffd" in text:
            advice = "Save it as UTF-8, or name a table's code page with encoding (--encoding)."
            raise InputError(f"{path}, line {line}, is not {error.encoding} text. {advice}") from None
        log.warning(
            f"{path} is not Unicode from line {line} on, and was read as {page}. If names look wrong, save it as UTF-8."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
