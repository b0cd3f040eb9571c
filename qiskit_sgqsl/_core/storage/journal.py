"""A file of JSON lines that grows atomically, at a cost that does not depend on its length.

The first line has a fixed width and says how many bytes of the file count. New lines are written
past that mark and synced, and only then does one small write move the mark. So a process killed at
any moment leaves a whole file, and a file that was cut short or altered is told from one.
"""

import json
import os
import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Self

from qiskit_sgqsl._core.storage.encoding import Json, require_known_version

FORMAT = "qiskit-sgqsl checkpoint"
VERSION = 2
_HEADER_WIDTH = 128


class Journal:
    """An open checkpoint file."""

    def __init__(self, path: Path, length: int, checksum: int, version: int = VERSION) -> None:
        self.path = path
        self._version = version
        self._length = length
        self._checksum = checksum

    @classmethod
    def create(cls, path: Path, entries: Iterable[Json]) -> Self:
        """Write a new file, which replaces any old one in a single step."""
        if not path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")
        body = _lines(entries)
        journal = cls(path, _HEADER_WIDTH + len(body), zlib.crc32(body))
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
            draft = Path(folder, path.name)
            with draft.open("wb") as file:
                _write(file, 0, _header(journal._length, journal._checksum) + body)
            draft.replace(path)
        return journal

    @classmethod
    def open(cls, path: Path) -> tuple[Self, list[Json]]:
        """Read a file and its entries, without changing it."""
        content = path.read_bytes()
        name = f"The checkpoint {path}"
        try:
            header = json.loads(content.partition(b"\n")[0])
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{name} is damaged, or is no qiskit-sgqsl checkpoint.")
        require_known_version(name, header.get("version"), VERSION)
        length = header.get("bytes")
        if isinstance(length, int):
            body, unfinished = content[_HEADER_WIDTH:length], content[length:]
            checksum = zlib.crc32(body)
            # An append that was cut off is the start of a line, or zeros after a power failure.
            if content[:_HEADER_WIDTH] == _header(
                _HEADER_WIDTH + len(body), checksum, header["version"]
            ) and unfinished[:1] in (b"", b"{", b"\0"):
                return cls(path, length, checksum, header["version"]), list(
                    map(json.loads, body.splitlines())
                )
        raise ValueError(f"{name} is damaged: its length or its checksum is wrong.")

    @property
    def is_current(self) -> bool:
        """Whether the file is still as this object left it."""
        try:
            with self.path.open("rb") as file:
                return file.read(_HEADER_WIDTH) == _header(
                    self._length, self._checksum, self._version
                )
        except FileNotFoundError:
            return False

    def append(self, entries: Iterable[Json]) -> None:
        """Add entries: all of them or, if the process dies, none."""
        if not self.is_current:
            raise OSError(f"The checkpoint {self.path} was changed by something else meanwhile.")
        body = _lines(entries)
        length, checksum = self._length + len(body), zlib.crc32(body, self._checksum)
        with self.path.open("r+b") as file:
            file.truncate(self._length)
            _write(file, self._length, body)
            _write(file, 0, _header(length, checksum))
        self._length, self._checksum, self._version = length, checksum, VERSION


def _header(length: int, checksum: int, version: int = VERSION) -> bytes:
    header = {"format": FORMAT, "version": version, "bytes": length, "crc32": checksum}
    return json.dumps(header).ljust(_HEADER_WIDTH - 1).encode() + b"\n"


def _lines(entries: Iterable[Json]) -> bytes:
    return "".join(json.dumps(entry, allow_nan=False) + "\n" for entry in entries).encode()


def _write(file: IO[bytes], position: int, content: bytes) -> None:
    file.seek(position)
    file.write(content)
    file.flush()
    os.fsync(file.fileno())
