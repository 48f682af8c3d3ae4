"""From a file's bytes to its text, and messages that say where in a file something is wrong."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ccqns_lab.core import caps
from ccqns_lab.core.errors import DoubtfulResult, InputError

_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
HEAD_BYTES = 4096
"""So many of a file's first bytes tell its format."""

# MATLAB 7.3 and other programs put a block of their own before HDF5.
_FORMATS = {
    rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n": "HDF5",
    rb"CDF[\x01\x02]": "netCDF",
    rb"SQLite format 3\x00": "SQLite",
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04.{26}[^\x00]{1,300}?\.npy": "npz",
    rb"MATLAB 5": "MATLAB",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"PAR1\x15": "Parquet",
    rb"TDSm": "TDMS",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A table has too few words for statistical detectors. So each code page is tried in turn, and the first is
# taken under which every run of non-ASCII characters looks like its script.
_SIGNS = "µ°±²³·×–—‘’“”„…€§©®№\xa0"
_WIDE_SIGNS = "Α-ω°±×℃\u3000-\u303f\uff01-\uff5e"
_CODE_PAGES = {
    "cp1252": f"[{_SIGNS}]*(?:[À-ÖØ-öø-ÿŒœŠšŽž]{{1,2}}[{_SIGNS}]*)?",
    "cp1251": f"[{_SIGNS}]*(?:[А-ЯЁІЇЄ]?[а-яёіїє]+|[А-ЯЁІЇЄ]+)?[{_SIGNS}]*",
    "cp932": f"[\u3041-\u30ff\u4e00-\u9fff{_WIDE_SIGNS}]+",
    "euc_kr": f"[\uac00-\ud7a3{_WIDE_SIGNS}]+",
    "gbk": f"[\u4e00-\u9fff{_WIDE_SIGNS}]+",
}
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Joined files have byte-order marks inside, fixed-width exports pad with NUL, and terminals add colours.
_LITTER = re.compile(r"[\ufeff\x00\x1a]|\x1b\[[\d;]*m")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


class Text(NamedTuple):
    """`guessed` names the code page that was assumed, if the file was not Unicode."""

    content: str
    guessed: str | None = None


class Place(NamedTuple):
    """A file, and a line in it if that is known. A table in memory has rows, which count from 0."""

    source: str | Path
    line: int | None = None
    lines_above_rows: int | None = None

    def __str__(self) -> str:
        if self.line and self.lines_above_rows:
            row = self.line - self.lines_above_rows - 1
            return f"{self.source}, row {row}" if row >= 0 else str(self.source)
        return f"{self.source}, line {self.line}" if self.line else str(self.source)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}")

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self}: {doubt}", DoubtfulResult, stacklevel=2)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this place before the message of any InputError raised inside."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None


def quoted(text: str) -> str:
    """A user's text for a message: short, and with control characters spelled out."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def read_bytes(path: str | Path, cap: int | None = None, *, may_be_empty: bool = False) -> bytes:
    """The file's content, unpacked if it is gzip, bzip2 or xz. The cap holds for both sizes."""
    path, cap = Path(path), cap or caps.FILE_BYTES
    with Place(path).blamed():
        try:
            caps.require_at_most("The file's size in bytes", path.stat().st_size, cap)
            with path.open("rb") as stream:
                data = stream.read(cap + 1)
        except OSError as error:
            raise InputError(f"The file cannot be read: {error.strerror}.") from None
        # A pipe has no size until it is read.
        caps.require_at_most("The file's size in bytes", len(data), cap)
        data = _unpacked(data, cap)
        if not (may_be_empty or data.strip()):
            raise InputError("The file is empty.")
    return data


def binary_format(head: bytes) -> str | None:
    return next((name for start, name in _FORMATS.items() if re.match(start, head, re.DOTALL)), None)


def is_packed(head: bytes) -> bool:
    return any(re.match(start, head) for start in _PACKERS)


def _unpacked(data: bytes, cap: int) -> bytes:
    packer = next((packer for start, packer in _PACKERS.items() if re.match(start, data)), None)
    if packer is None:
        return data
    try:
        with packer(io.BytesIO(data)) as stream:
            data = stream.read(cap + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"A compressed file must unpack, but this one is damaged: {error}.") from None
    if len(data) > cap:
        raise InputError(f"The file's unpacked size in bytes must be at most {cap:,}, but is more.")
    return data


def decode(data: bytes, source: str | Path) -> Text:
    """The text with plain line ends, and without byte-order marks or the code fence of a pasted snippet."""
    if kind := binary_format(data[:HEAD_BYTES]):
        raise Place(source).error(f"The file must be text, but is {kind}.")
    try:
        content, guessed = _characters(data)
    except UnicodeDecodeError as error:
        raise Place(source).error(f"The file must be text, but is broken {error.encoding}.") from None
    if re.search("[\x01-\x08]", content[:HEAD_BYTES]):
        raise Place(source).error("The file must be text, but is binary. Save a table as CSV or xlsx.")
    content = re.sub("\r\r\n|\r\n?", "\n", content)
    return Text(_CODE_FENCE.sub("", _LITTER.sub("", content)), guessed)


def _characters(data: bytes) -> Text:
    for mark, codec in _MARKS:
        if data.startswith(mark):
            return Text(data.decode(codec))
    for offset, codec in ((1, "utf-16-le"), (0, "utf-16-be")):
        high_bytes, low_bytes = data[offset:400:2], data[1 - offset : 400 : 2]
        # Binary files have zeros at both.
        if 2 * high_bytes.count(0) > len(high_bytes) > 10 * low_bytes.count(0):
            return Text(data.decode(codec))
    try:
        return Text(data.decode())
    except UnicodeDecodeError:
        return _legacy_characters(data)


def _legacy_characters(data: bytes) -> Text:
    mixed = data.decode(errors="surrogateescape")
    unusual = "".join(_NOT_ASCII.findall(mixed))
    if 2 * len(_STRAY_BYTE.findall(unusual)) <= len(unusual):
        mended = _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), mixed)
        return Text(mended, "UTF-8 mixed with cp1252")
    for page, script in _CODE_PAGES.items():
        content = data.decode(page, "replace")
        if all(re.fullmatch(script, run) for run in set(_NOT_ASCII.findall(content))):
            return Text(content, page)
    return Text(data.decode("cp1252", "replace"), "cp1252")
