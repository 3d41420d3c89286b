"""Compressed files and zip archives."""

import importlib
import re
import zipfile
from functools import partial
from pathlib import Path

from khmm_torch.io.containers.file import Container, File, Opening, RefusalError

ZIP = re.compile(rb"PK(\x03\x04|\x05\x06)")
_NO_TABLE = re.compile(
    r"(.*/)?(__MACOSX/.*|\..*|(read.?me|licen[cs]e|codebook).*|.*\.(md|pdf|docx?|html?|png|jpg))",
    re.IGNORECASE,
)
_OWN_ARCHIVE = {"format.npy", "version.npy"}


def _decompressed(module: str, path: Path, opening: Opening) -> File:
    with path.open("rb") as packed:
        source = importlib.import_module(module).open(packed)
        return opening.copied(source, lambda: packed.tell() / path.stat().st_size)


def _unzipped(path: Path, opening: Opening) -> File:
    with zipfile.ZipFile(path) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if _OWN_ARCHIVE.issubset(names):
            kind = "Calibration" if "counts.npy" in names else "result"
            raise RefusalError(f"it is a saved {kind}: give the table that it was made from")
        if {"content.xml", "xl/workbook.bin", "word/document.xml"} & set(names):
            raise RefusalError(
                "it is a document of a kind that is not read: save it as .xlsx or CSV"
            )
        name = opening.choose(names, "files", [x for x in names if not _NO_TABLE.fullmatch(x)])
        opening.require(archive.getinfo(name).file_size)
        return opening.copied(archive.open(name))


CONTAINERS = (
    Container("a zip archive", ZIP, _unzipped),
    Container("a gzip file", re.compile(rb"\x1f\x8b"), partial(_decompressed, "gzip")),
    Container("an xz file", re.compile(rb"\xfd7zXZ\0"), partial(_decompressed, "lzma")),
    Container(
        "a bzip2 file", re.compile(rb"BZh\d(1AY&SY|\x17rE8P)"), partial(_decompressed, "bz2")
    ),
)
