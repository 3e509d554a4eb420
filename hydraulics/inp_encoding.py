"""The bytes of an .inp file as text, and back.

To EPANET an id is at most 31 bytes, in no encoding. So the file is decoded without loss, and EPANET is always given the
user's own bytes. The encoding decides only how ids are shown.
"""

import codecs
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

from domain.errors import InputError
from domain.text import decode_text
from hydraulics.code_pages import rank_code_pages
from hydraulics.inp_text import ELEMENT_SECTIONS, entries
from hydraulics.toolkit import KEEP_BYTES, MAXID

_WORDS_SAMPLED = 2000
_CLEAR_LEAD = 8  # bits by which the likeliest code page must beat another reading, for that not to be offered
_HOW_TO_SET = "--network-encoding, or network_encoding in a site file"


@dataclass(frozen=True)
class FileEncoding:
    codec: str = "utf-8"
    line_end: str = "\n"

    def encode(self, text: str) -> bytes:
        return text.replace("\n", self.line_end).encode(self.codec, KEEP_BYTES)


UTF8 = FileEncoding()


def decode_inp(
    data: bytes, name: str, codec: str | None = None, known_ids: Collection[str] = ()
) -> tuple[str, FileEncoding, list[str]]:
    """Decode a file.

    Parameters
    ----------
    data : bytes
        The file.
    name : str
        What messages call it.
    codec : str, optional
        Its encoding, if the user has given one.
    known_ids : collection of str
        Names from the site file. A code page in which the network has these ids is preferred.

    Returns
    -------
    text : str
        With plain line ends. A byte that the encoding does not define, outside the ids, is a lone surrogate.
    encoding : FileEncoding
        What turns the text, or an edited copy, into a file again.
    notes : list of str
        What to tell the user of a guess.
    """
    if b"\0" in data[:400] or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = decode_text(data)  # UTF-16 or UTF-32, which EPANET cannot read
        return text, FileEncoding(_narrow_codec(text)), []
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")  # EPANET would miss a section's name after the mark
    line_end = "\r\n" if 2 * data.count(b"\r\n") > data.count(b"\n") else "\n"
    # To EPANET, a lone carriage return is a space. In a file with hardly any other line end, it must be one.
    data = re.sub(rb"\r+\n", b"\n", data)
    if data.count(b"\r") > data.count(b"\n"):
        data = data.replace(b"\r", b"\n")
    notes: list[str] = []
    if codec:
        codec = _checked_codec(codec, data, name)
    elif _decodes(data, "utf-8"):
        codec = "utf-8"
    else:
        codec, notes = _guess_codec(data, name, known_ids)
    return data.decode(codec, KEEP_BYTES), FileEncoding(codec, line_end), notes


def _ids(text: str) -> list[str]:
    """Those that are not ASCII, each once."""
    found = (words[0].strip('"') for _, section, words in entries(text.split("\n")) if section in ELEMENT_SECTIONS)
    return list(dict.fromkeys(word for word in found if not word.isascii()))


def _byte_ids(data: bytes) -> list[bytes]:
    return [word.encode("latin-1") for word in _ids(data.decode("latin-1"))]


def _decodes(data: bytes, codec: str) -> bool:
    try:
        return data.decode(codec).encode(codec) == data
    except UnicodeError:
        return False


def _checked_codec(codec: str, data: bytes, name: str) -> str:
    try:
        codec = codecs.lookup(codec).name.removesuffix("-sig")
        keeps_ascii = (ascii_bytes := bytes(range(9, 127))).decode(codec) == ascii_bytes.decode("ascii")
    except (LookupError, ValueError):
        keeps_ascii = False
    if not keeps_ascii:
        examples = "utf-8, cp1250, cp1251, cp1252 or gbk"
        raise InputError(f'{name} cannot be read as "{codec}". Give an encoding such as {examples} with {_HOW_TO_SET}')
    for word in _byte_ids(data):
        if not _decodes(word, codec):
            shown = word.decode(codec, "replace")
            raise InputError(f'{name} is not in {codec}: see the id "{shown}". Give another with {_HOW_TO_SET}')
    return codec


def _guess_codec(data: bytes, name: str, known_ids: Collection[str]) -> tuple[str, list[str]]:
    ids = _byte_ids(data)
    joined = b" ".join(ids)
    as_utf8 = data.decode(errors="replace")
    stray, foreign = as_utf8.count("\ufffd"), len(as_utf8) - len(as_utf8.encode("ascii", "ignore"))
    if _decodes(joined, "utf-8") and 2 * stray <= foreign:  # with a few stray bytes in its comments
        return "utf-8", []
    words = dict.fromkeys([*ids, *(word for word in data.split() if not word.isascii())])
    ranked = [pair for pair in rank_code_pages(islice(words, _WORDS_SAMPLED)) if _decodes(joined, pair[1])]
    ranked = ranked or [(0, "latin-1")]  # in which any bytes are text, and ids stay distinct
    known = set(known_ids)
    matches = {page: sum(word.decode(page) in known for word in ids) for _, page in ranked}
    bits, codec = max(ranked, key=lambda pair: matches[pair[1]])
    if not ids or matches[codec]:
        return codec, []
    example, doubt = ids[0], ""
    for other_bits, other in ranked[1:]:
        differing = next((word for word in ids if word.decode(other) != word.decode(codec)), None)
        if differing and other_bits - bits < _CLEAR_LEAD:
            example, doubt = differing, f' In {other} that would be "{differing.decode(other)}".'
            break
    read = f'{name} was read as {codec}, with ids such as "{example.decode(codec)}".'
    return codec, [f"{read}{doubt} If they look wrong, give the encoding with {_HOW_TO_SET}."]


def _narrow_codec(text: str) -> str:
    """An encoding that EPANET can read: UTF-8, unless only a code page keeps the ids short enough."""
    ids = _ids(text)
    for codec in ("utf-8", "cp1252", "cp1250", "cp1251", "gb18030"):
        fits = all(len(word.encode(codec, "ignore")) <= MAXID for word in ids)
        if fits and text.encode(codec, "ignore").decode(codec) == text:
            return codec
    return "utf-8"
