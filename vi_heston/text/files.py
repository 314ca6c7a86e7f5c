"""This module is the one place where a user's file becomes text."""

import codecs
import os
import re
from pathlib import Path
from typing import NamedTuple

from vi_heston.errors import InputError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
ZIP_ARCHIVE = b"PK\x03\x04"
_OTHER_FORMATS = {
    ZIP_ARCHIVE: "a spreadsheet workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word document",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_FALLBACK, STANDARD_INPUT = "cp1252", "-"


class Text(NamedTuple):
    content: str
    """It has no byte-order marks, and every line ends in a line feed alone."""
    is_guessed: bool
    """This is true if the file is not Unicode, so that its letters beyond ASCII may be misread."""


def read_bytes(path: Path, megabytes: int) -> bytes:
    limit = megabytes * 10**6
    try:
        is_piped = str(path) == STANDARD_INPUT
        with open(0 if is_piped else path, "rb", closefd=not is_piped) as file:
            # A pipe has no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a directory, not a file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    raise InputError(f"{path} is too large: the limit for this kind of file is {megabytes} MB.")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    for encoding, high_bytes in (("utf-16-le", data[1:2000:2]), ("utf-16-be", data[:2000:2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return "utf-8"


def decode(path: Path, data: bytes) -> Text:
    for start, name in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{path} is {name}, not plain text. Save or unpack it as plain text.")
    encoding = _encoding(data)
    try:
        content = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is damaged: byte {error.start} is not {encoding.upper()}.") from None
        encoding = _FALLBACK
        content = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    # DOS programs end a file with Ctrl-Z; joined files have a mark in the middle.
    content = content.rstrip("\x1a").replace("\ufeff", "")
    content = re.sub(r"\r\r?\n|\r", "\n", content)
    if found := _CONTROL.search(content):
        line = content.count("\n", 0, found.start()) + 1
        raise InputError(f"{path} is not a text file: line {line} holds the byte {ord(found[0]):#04x}.")
    if not content.strip():
        raise InputError(f"{path} is empty.")
    return Text(content, encoding == _FALLBACK)


def read_text(path: Path, megabytes: int) -> Text:
    return decode(path, read_bytes(path, megabytes))
