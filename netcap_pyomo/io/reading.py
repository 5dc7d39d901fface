"""Opens input files: checks their size, records their hash, and decodes their text."""

import codecs
import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from netcap_pyomo.case.sizes import check_size
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.tables.findings import Findings

WHAT_IS_READ = (
    "What is read: tables (CSV or .xlsx), TNTP files, GMNS folders and OMX matrices. "
    "Export the data as one of these."
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"%PDF", b"PAR1")
_DATABASES = {
    b"SQLite format 3": "an SQLite database, such as a GeoPackage or an AequilibraE project",
    b"\0\0\x27\x0a": "a shapefile",
}
_STRAY = re.compile("[\udc80-\udcff]+")
_WESTERN = re.compile("[À-ÿŒœŠšŽž€£§°µ²³·–—‘’“”…«»\u00a0]{1,2}")


@dataclass
class Reading:
    """The reading of one case's files."""

    findings: Findings = field(default_factory=Findings)
    encoding: str | None = None
    """For files that are not Unicode."""
    decimal: str | None = None
    hashes: dict[str, str] = field(default_factory=dict)

    def data(self, path: Path) -> bytes:
        try:
            if not path.is_file():
                raise InputError(_absent(path))
            check_size(path, path.stat().st_size, "bytes")
            data = path.read_bytes()
        except OSError as error:
            raise InputError(
                f"{path} cannot be read: {error.strerror}. "
                "Check its name and permissions, and close any program that has it open."
            ) from None
        self.hashes[str(path.absolute())] = hashlib.sha256(data).hexdigest()
        return data

    def text(self, path: Path) -> str:
        """A file's text with plain line ends. A byte that cannot be decoded becomes U+FFFD."""
        data = self.data(path)
        for start, kind in _DATABASES.items():
            if data.startswith(start):
                raise InputError(f"{path} is {kind}, which is not read. {WHAT_IS_READ}")
        text = "\0" if data.startswith(_ARCHIVES) else self._decode(data, path).rstrip("\x1a")
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"{path}, line {line}: this is binary data (a NUL byte, an archive or a workbook), "
                "not text. Unpack it, or save it again as plain text or as .xlsx."
            )
        if "\r" in text:
            text = re.sub(r"\r\r?\n|\r", "\n", text)
        return text.lstrip("\ufeff")

    def _decode(self, data: bytes, path: Path) -> str:
        if wide := _wide_encoding(data):
            return data.decode(wide, errors="replace")
        try:
            return data.decode()
        except UnicodeDecodeError:
            if self.encoding:
                return data.decode(self.encoding, errors="replace")
        text = data.decode(errors="surrogateescape")
        if all(_WESTERN.fullmatch(_as_cp1252(stray)) for stray in _STRAY.finditer(text)):
            outcome, text = "is read as Windows-1252", _STRAY.sub(_as_cp1252, text)
        else:
            outcome, text = "its other letters cannot be read", data.decode("ascii", "replace")
        self.findings.notice(
            f"{path} is not in the UTF-8 encoding, and {outcome}. Numbers are not affected. If "
            "names look wrong, save it as UTF-8 or name its code page with files.encoding."
        )
        return text


def first_bytes(path: Path) -> bytes:
    """Enough of a file to tell its format by, with UTF-16 made to look like ASCII."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4000).replace(b"\0", b"")
    return b""


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in letters:
            return encoding
    return None


def _as_cp1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _absent(path: Path) -> str:
    if path.exists():
        return f"{path} is not a file. Name a file there."
    names = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    twins = [name for name in names if name.lower() == path.name.lower()]
    hint = f" Did you mean '{twins[0]}'?" if twins else did_you_mean(path.name, names)
    return f"{path} does not exist.{hint} Paths in a case file are relative to its folder."
