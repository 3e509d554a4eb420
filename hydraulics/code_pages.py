"""Which Windows code page some words are in.

A network may have only two or three words that are not ASCII, too few for statistics of whole texts. So each reading
gets a rough cost in bits, for how unlike its language's spelling it is, and the cheapest is the likeliest.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import partial
from math import log2

# Each language's letters beyond ASCII, the commonest first.
_WESTERN = ("éèàêçôâîûùëïœ", "üäöß", "óíáñéúüºª", "ãçáéíóõêúâôàºª", "àèùòìé", "øåæé", "äåöé", "éëïè", "ðáíþóúæöéý")
_CENTRAL = ("íáěýžčřšéůúňťďó", "áíýčžšéúľťňôóäďĺŕ", "łęążóśćńź", "čšžćđ", "áéöőóüíúű", "ăîşţâ")
_CYRILLIC = "оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфъіїєёўґјљњћђџ"
_WATERWORKS_HANZI = "水泵池站阀井管塔厂箱源库网压加高位清号节点线区供出进口村东西南北新山河路"
_SYMBOLS = "\u00a0°²³µ§€№«»\u2013\u2014\u2018\u2019\u201c\u201d\u00d7"
_SYMBOL, _FOREIGN = 8.0, 16.0  # bits for one of those, and for a character that the language does not use
_UNUSUAL, _WRONG = 3.0, 7.0  # bits for a letter in such a place
_GB2312_SYMBOLS, _GB2312_COMMON = range(0xA1, 0xAA), range(0xB0, 0xD8)  # first bytes
_HANZI_BITS = {"waterworks": 5.0, "common": 11.0, "rare": 17.0, "other": 26.0}


def rank_code_pages(words: Iterable[bytes]) -> list[tuple[float, str]]:
    """Each code page that may hold these words, with its cost in bits, the cheapest first."""
    words = list(words)
    costs = []
    for page, prior, languages in _PAGES:
        texts = [word.decode(page, "replace") for word in words]
        costs.append((prior + min(sum(map(language, texts)) for language in languages), page))
    return sorted(costs)


def _letter_bits(letter: str, alphabet: str) -> float:
    if (rank := alphabet.find(letter.lower())) >= 0:
        return 1 + log2(rank + 2)
    return _SYMBOL if letter in _SYMBOLS else _FOREIGN


def _in_context(word: str) -> Iterable[tuple[str, str, str]]:
    """Each character that is not ASCII, between its neighbours."""
    return (three for three in zip(f" {word}", word, f"{word[1:]} ", strict=False) if not three[1].isascii())


def _is_vowel(letter: str) -> bool:
    return unicodedata.normalize("NFD", letter.lower())[0] in "aeiouyæøœ"


def _latin_bits(alphabet: str, word: str) -> float:
    bits = 0.0
    for before, letter, after in _in_context(word):
        bits += _letter_bits(letter, alphabet) + (0 if before.isascii() else _UNUSUAL)
        if letter.isalpha():
            # Several bytes are a vowel in one Latin page and a consonant in the other.
            bits += _UNUSUAL * (_is_vowel(letter) == (_is_vowel(before) or _is_vowel(after)))
            bits += _WRONG * (letter.isupper() and before.islower())
            bits += _WRONG * (letter in "õÕ" and after not in "eE")
            bits += _WRONG * (letter in "ñÑ" and not _is_vowel(after))
            bits += _WRONG * (letter in "èÈòìù" and (_is_vowel(after) or not before.isalpha()))
        elif letter != "\u00a0":
            bits += _WRONG * (before.isalpha() and after.isalpha())
    return bits


def _cyrillic_bits(word: str) -> float:
    bits = 0.0
    for before, letter, after in _in_context(word):
        bits += _letter_bits(letter, _CYRILLIC) + _WRONG * (letter.isupper() and before.islower())
        if letter.isalpha():
            bits += _WRONG * len(re.findall("[A-Za-z]", before + after))
    return bits


def _chinese_bits(word: str) -> float:
    return sum(_HANZI_BITS[_hanzi_kind(letter)] for letter in word if not letter.isascii())


def _hanzi_kind(letter: str) -> str:
    if letter in _WATERWORKS_HANZI:
        return "waterworks"
    if not (code := letter.encode("gb2312", "ignore")):
        return "other"
    return "common" if code[0] in _GB2312_COMMON or code[0] in _GB2312_SYMBOLS else "rare"


# Each page, the bits by which it is less expected, and its languages.
_PAGES: tuple[tuple[str, float, list[Callable[[str], float]]], ...] = (
    ("cp1252", 0, [partial(_latin_bits, alphabet) for alphabet in _WESTERN]),
    ("cp1250", 1, [partial(_latin_bits, alphabet) for alphabet in _CENTRAL]),
    ("cp1251", 1, [_cyrillic_bits]),
    ("gb18030", 1, [_chinese_bits]),
)
