"""Bytes of a user's file to text."""

import codecs


def decode_text(data: bytes) -> str:
    """Follow a byte-order mark if there is one; else UTF-8 where it is valid, and Windows' Western page where not."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
