"""Finding the encoding of a text file, and knowing when it is only a guess."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from khmm_torch.io import spelling
from khmm_torch.io.spelling import CODE_PAGES, words

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = {
    rb"PK\x03\x04|\x1f\x8b": "an archive within archives",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257})ustar": "a tar, 7z, rar or zstd archive",
    rb"%PDF": "a PDF",
}
_HEAD_BYTES, _BLOCK_BYTES, _LONGEST_LINE = 4096, 1 << 20, 1 << 26
# UTF-16 of Latin text has a zero in most bytes at one parity, and almost none at the other.
_LEAST_ZEROS, _STRAY_ZEROS = 1 / 8, 1 / 20
# No code page uses these bytes within a character, as some do the bar and the backslash.
_BREAKS = bytes.maketrans(b'",;', b"   ")
_MOST_PIECES = 500  # of text beyond ASCII: more would not change the verdict
_LEAST_BYTES = 8  # beyond ASCII: fewer follow some language's rules by chance
_LEAST_LATIN_BYTES = 3  # the same, where the ASCII letters around them are evidence too
_MOST_ODD = 0.1  # of a long Western text's words, such as foreign names and formulas
_MOST_SHOWN, _LONGEST_SHOWN = 4, 20  # readings, and their characters, in a one-line message
_END_OF_LATIN = "\u0250"
# ASCII letters and half-width kana, and the share of them that a certain reading may have.
_DOUBTFUL, _MOST_DOUBTFUL = re.compile("[a-zA-Z\uff61-\uff9f]"), 0.2
_WESTERN, _UNREADABLE = "cp1252", "\ufffd"


class Encoding(NamedTuple):
    """`rivals` is empty if `name` is certain. If not, it lists the likeliest, `name` first."""

    name: str
    rivals: tuple[str, ...] = ()

    def doubt(self, label: str) -> str:
        """Why a label that was read in this encoding cannot be trusted, and what to do."""
        readings = _distinct(_readings(label.encode(self.name, "replace"), self.rivals))
        shown = [f"{text[:_LONGEST_SHOWN]!r} in {name}" for name, text in readings.items()]
        return (
            f"its encoding is uncertain: a label reads {', '.join(shown[:_MOST_SHOWN])}. Name the "
            f"right one, as in --encoding {self.name} (encoding={self.name!r} in Python), or save "
            "the file as UTF-8 with a byte-order mark"
        )


def checked_name(encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    return codecs.lookup(encoding).name


def find_encoding(path: Path, given: str | None, labels: Sequence[str]) -> Encoding:
    """`labels` are expected in the file. Plain Unicode overrules a `given` code page, so that one
    option can serve several files."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if given and (given.startswith("utf") or (not marked and b"\0" in head)):
        return Encoding(given)
    if unicode := marked or _unmarked(head):
        return Encoding(unicode)
    sample = _beyond_ascii(path)
    if sample.isascii():
        return Encoding(given or ("iso2022_jp" if b"\x1b$B" in head else "utf-8"))
    if text := _readings(sample, ["utf-8"]).get("utf-8"):
        return _utf8_or_lookalike(sample, text, given, labels)
    if given:
        return Encoding(given)
    return _likeliest(sample, _with_most_labels(_readings(sample, list(CODE_PAGES)), labels))


def _unmarked(head: bytes) -> str | None:
    """UTF-16 without a mark. Files that are not text are refused."""
    for signature, kind in _BINARY.items():
        if re.match(signature, head):
            raise ValueError(f"it is {kind}: save the table as CSV")
    if b"\0" not in head:
        return None
    fewer, more = sorted(zeros := [head[::2].count(0), head[1::2].count(0)])
    if fewer > _STRAY_ZEROS * len(head) or more < int(_LEAST_ZEROS * len(head)):
        raise ValueError("it is not text: save the table as CSV")
    return "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"


def _beyond_ascii(path: Path) -> bytes:
    """The distinct pieces of the file that depend on the encoding."""
    pieces: dict[bytes, None] = {}
    for block in _blocks(path):
        if not block.isascii():
            distinct = dict.fromkeys(block.translate(_BREAKS).split())
            pieces |= dict.fromkeys(piece for piece in distinct if not piece.isascii())
        if len(pieces) > _MOST_PIECES:
            break
    return b" ".join(list(pieces)[:_MOST_PIECES])


def _blocks(path: Path) -> Iterator[bytes]:
    """Whole lines, whatever ends them. Latin-1 keeps every byte as it is."""
    with open(path, encoding="latin-1", newline="") as file:
        while block := file.read(_BLOCK_BYTES):
            yield (block + file.readline(_LONGEST_LINE)).encode("latin-1")


def _readings(sample: bytes, encodings: Sequence[str]) -> dict[str, str]:
    readings = {}
    for encoding in encodings:
        with suppress(UnicodeError):
            readings[encoding] = sample.decode(encoding)
    return readings


def _distinct(readings: dict[str, str]) -> dict[str, str]:
    """Each text once, under the first encoding that gives it."""
    first = {text: name for name, text in reversed(readings.items())}
    return {name: text for name, text in readings.items() if first[text] == name}


def _with_most_labels(readings: dict[str, str], labels: Sequence[str]) -> dict[str, str]:
    expected = set(words(" ".join(labels).casefold()))
    found = {name: len(expected & set(words(text.casefold()))) for name, text in readings.items()}
    return {name: text for name, text in readings.items() if found[name] == max(found.values())}


def _utf8_or_lookalike(
    sample: bytes, text: str, given: str | None, labels: Sequence[str]
) -> Encoding:
    """A few bytes of another code page may be valid UTF-8 by chance."""
    is_jumbled = spelling.is_jumbled(text)
    others = _readings(sample, [given] if given else list(CODE_PAGES))
    readings = _with_most_labels({"utf-8": text} | others, labels)
    if "utf-8" not in readings:
        return _likeliest(sample, readings)
    if given in readings:
        is_spelled = any(_is_spelled(name, readings[given]) for name in CODE_PAGES)
        return Encoding(given if is_jumbled or is_spelled else "utf-8")
    rivals = [name for name, x in readings.items() if is_jumbled and _is_spelled(name, x)]
    return Encoding("utf-8", ("utf-8", *rivals) if rivals else ())


def _is_spelled(encoding: str, text: str) -> bool:
    return encoding in CODE_PAGES and CODE_PAGES[encoding](words(text))


def _likeliest(sample: bytes, readings: dict[str, str]) -> Encoding:
    if len(set(readings.values())) == 1:
        return Encoding(next(iter(readings)))
    spelled = _distinct({name: x for name, x in readings.items() if _is_spelled(name, x)})
    rivals = [text for text in spelled.values() if text != readings.get(_WESTERN)]
    # The commonest code page needs only to be spelled well, or to have no rival.
    western = words(readings.get(_WESTERN, _UNREADABLE))
    odd = sum(not spelling.LOOSELY_WESTERN([word]) for word in western)
    may_be_western = odd <= _MOST_ODD * len(western)
    if spelling.SURELY_WESTERN(western) or (may_be_western and not rivals):
        return Encoding(_WESTERN)
    is_alone = len(spelled) == 1 and not may_be_western and _is_enough(sample, *spelled.values())
    if is_alone and readings[_ranked(sample, list(readings))[0]] in spelled.values():
        return Encoding(next(iter(spelled)))
    likely = _ranked(sample, list(spelled or _distinct(readings)))
    if (
        _WESTERN in readings
        and _WESTERN not in likely[:2]
        and (may_be_western or len(likely) < _MOST_SHOWN)
    ):
        likely.insert(1, _WESTERN)
    return Encoding(likely[0], tuple(likely))


def _is_enough(sample: bytes, text: str) -> bool:
    """Other scripts' code pages swallow stray accents, which leaves ASCII among their letters."""
    letters, beyond = "".join(words(text)), len(sample) - len(sample.decode("ascii", "ignore"))
    if max(letters, default="") < _END_OF_LATIN:
        return beyond >= _LEAST_LATIN_BYTES
    doubtful = len(_DOUBTFUL.findall(letters))
    return beyond >= _LEAST_BYTES and doubtful <= _MOST_DOUBTFUL * len(letters)


def _ranked(sample: bytes, encodings: list[str]) -> list[str]:
    from charset_normalizer import from_bytes

    matches = from_bytes(sample, cp_isolation=encodings, preemptive_behaviour=False)
    liked = [checked_name(match.encoding) for match in matches]
    return list(dict.fromkeys([*(x for x in liked if x in encodings), *encodings]))
