"""The encoding of a text file: the one that the user names, or else the detector's."""

import codecs
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Those that spreadsheets and editors still save in. Each further one is mistaken for these.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("gb18030", "big5", "cp932", "euc_jp", "cp949", "koi8-u", "cp866", "iso8859-2", "cp850"),
    "mac-roman",
)
_SAMPLE_BYTES = 1 << 16


def find_encoding(path: Path, given: str | None, labels: Sequence[str]) -> str | None:
    """None for what is no text. The `labels` that are expected in it narrow the code pages.

    One option serves several files, so a file that is plainly Unicode is read as such.
    """
    try:
        "".encode(given or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {given!r}") from None
    given = given and codecs.lookup(given).name
    if not (sample := _beyond_ascii(path)) or (given and given.startswith("utf")):
        return given or "utf-8"
    import chardet

    def matches(name: str) -> int:
        text = sample.decode(name, "replace").casefold()
        return sum(x.casefold() in text for x in labels if not x.isascii())

    counts = {name: matches(name) for name in _CODE_PAGES}
    pages = [name for name, count in counts.items() if count == max(counts.values())]
    is_code_page = matches(given or pages[0]) > matches("utf-8") and b"\0" not in sample
    name = chardet.detect(
        sample,
        include_encodings=pages if is_code_page else [*_UNICODE, *pages],
        no_match_encoding=pages[0],
        compat_names=False,
    )["encoding"]
    if not given:
        return name
    return (
        name if name in _UNICODE[2:] or (name == "utf-8" and _is_mangled(sample, given)) else given
    )


def _is_mangled(utf8: bytes, code_page: str) -> bool:
    """Text in a code page may be valid UTF-8 by chance. True UTF-8 becomes capitals and signs."""
    own, other = (
        "".join(x for x in utf8.decode(name, "replace") if not x.isascii())
        for name in ("utf-8", code_page)
    )
    return len(own) < len(other) and not (other.isalpha() and other.islower())


def _beyond_ascii(path: Path) -> bytes:
    """The first stretch of the file that depends on its encoding."""
    with path.open("rb") as file:
        for block in iter(partial(file.read, _SAMPLE_BYTES), b""):
            if not block.isascii() or b"\0" in block:
                block += file.readline(_SAMPLE_BYTES)
                return block if b"\0" in block else b" ".join(_words(block))
    return b""


def _words(block: bytes) -> list[bytes]:
    """The detector knows prose, and a table's delimiters and numbers mislead it."""
    return [cell for cell in re.split(rb'[\s,;"\x1a]+', block) if cell.strip(b"0123456789.:-")]
