"""Turns jobs and answers into bytes that a machine with another operating system can read."""

import os
import pickle
from io import BytesIO
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import IO, Any

import cloudpickle

_LENGTH_BYTES = 8


def encode(value: Any) -> bytes:
    """Pickle a value for another process, even if it holds a function from a notebook or a path."""
    buffer = BytesIO()
    _PortablePickler(buffer).dump(value)
    return buffer.getvalue()


def decode(message: bytes) -> Any:
    """Return the value that `encode` pickled."""
    return pickle.loads(message)


def send(stream: IO[bytes], message: bytes) -> None:
    """Write one message to a pipe, preceded by its length."""
    stream.write(len(message).to_bytes(_LENGTH_BYTES))
    stream.write(message)
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    """Read one message that `send` wrote. Raises EOFError if the sender has gone."""
    header = stream.read(_LENGTH_BYTES)
    if len(header) == _LENGTH_BYTES:
        length = int.from_bytes(header)
        message = stream.read(length)
        if len(message) == length:
            return message
    raise EOFError


class _PortablePickler(cloudpickle.Pickler):
    """Pickles paths as text, since a WindowsPath cannot be made on Linux, nor the reverse."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, PurePath):
            return _restore_path, (str(value), isinstance(value, PureWindowsPath))
        return super().reducer_override(value)


def _restore_path(text: str, is_from_windows: bool) -> PurePath:
    """Rebuild a pickled path. One from another operating system keeps its name, but cannot open."""
    if is_from_windows == (os.name == "nt"):
        return Path(text)
    return PureWindowsPath(text) if is_from_windows else PurePosixPath(text)
