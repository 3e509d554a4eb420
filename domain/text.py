"""Text from and for users."""

import codecs
from collections.abc import Iterable
from difflib import get_close_matches

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
# Where it differs from Latin-1. Bytes that it leaves undefined stay distinct, so that no two ids become one.
_WINDOWS_WESTERN = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


def decode_text(data: bytes) -> str:
    """A file's text, with plain line ends: UTF-16 or UTF-8 where it is that, and Windows' Western page where not."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    for first, name in ((1, "utf-16-le"), (0, "utf-16-be")):  # with no mark, every other byte is zero
        if encoding is None and data[first:400:2].count(0) > len(data[:400]) / 4:
            encoding = name
    try:
        text = data.decode(encoding, "replace") if encoding else data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="replace")
        if 2 * text.count("\ufffd") > len(text) - len(text.encode("ascii", "ignore")):  # more than a stray byte
            text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(_WINDOWS_WESTERN)
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The end of a message that offers the nearest choice, or nothing where none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    word = word.casefold()
    near = get_close_matches(word, folded, 1) or sorted((key for key in folded if word and word in key), key=len)
    return f': did you mean "{folded[near[0]]}"?' if near else ""


def listed(names: Iterable[str], most: int = 12) -> str:
    """The first few names, for a message."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    """Such as "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def spreadsheet_text(text: str) -> str:
    """A user's name for a CSV cell, marked as text where a spreadsheet would run it as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else text
