"""Compressed files and zip archives, unpacked a block at a time."""

import importlib
import re
import zipfile
from functools import partial
from pathlib import Path

from khmm_torch.io.containers.file import Container, Output, RefusalError

ZIP = re.compile(rb"PK(\x03\x04|\x05\x06)")
_BLOCK_BYTES = 1 << 20
_NO_TABLE = re.compile(
    r"(.*/)?(__MACOSX/.*|\..*|(read.?me|licen[cs]e|codebook).*|.*\.(md|pdf|docx?|html?|png|jpg))",
    re.IGNORECASE,
)
_OWN_ARCHIVE = {"format.npy", "version.npy"}


def _decompress(module: str, path: Path, output: Output) -> str:
    with path.open("rb") as packed, importlib.import_module(module).open(packed) as source:
        while block := source.read(_BLOCK_BYTES):
            output.write(block, share_read=packed.tell() / path.stat().st_size)
    return ""


def _unzip(path: Path, output: Output) -> str:
    with zipfile.ZipFile(path) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if _OWN_ARCHIVE.issubset(names):
            kind = "Calibration" if "counts.npy" in names else "result"
            raise RefusalError(f"it is a saved {kind}: give the table that it was made from")
        name = output.choose(names, "files", [x for x in names if not _NO_TABLE.fullmatch(x)])
        output.require(archive.getinfo(name).file_size)
        with archive.open(name) as source:
            while block := source.read(_BLOCK_BYTES):
                output.write(block)
    return name


CONTAINERS = (
    Container("a zip archive", ZIP, _unzip, False),
    Container("a gzip file", re.compile(rb"\x1f\x8b"), partial(_decompress, "gzip"), False),
    Container("an xz file", re.compile(rb"\xfd7zXZ\0"), partial(_decompress, "lzma"), False),
    Container(
        "a bzip2 file", re.compile(rb"BZh\d(1AY&SY|\x17rE8P)"), partial(_decompress, "bz2"), False
    ),
)
