"""Users' text: read from a file however it was saved, and made safe for a terminal."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, BinaryIO, TextIO

from coblock.protocols.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096
_WESTERN = "coblock.western"
# Control characters but the tab and newline, marks that reorder text, and lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def read_text(path: str | os.PathLike[str], *, limit_bytes: int) -> str:
    """The whole text at `path`, which may be gzipped, with every line end made a newline.

    More than `limit_bytes`, or any failure to read it, is an `InputError`.
    UTF-8, UTF-16 and UTF-32 are recognised. Bytes that are not UTF-8 are read as Windows-1252,
    so text in any other legacy code page keeps its digits and ASCII letters.
    """
    with open_bytes(path, limit_bytes=limit_bytes) as data:
        text = decoded(data, path).read()
    if "\0" in text:
        raise _not_text(path)
    return text.lstrip("\ufeff").removesuffix("\x1a")  # a doubled mark; DOS's end of file


def printable(text: str) -> str:
    """`text` with whatever a terminal would obey, escape sequences included, spelt out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


@contextmanager
def open_bytes(path: str | os.PathLike[str], *, limit_bytes: int) -> Iterator[io.BufferedReader]:
    """The bytes of the file at `path`, unpacked if gzipped.

    Any failure to read them is an `InputError`, and so are more than `limit_bytes`.
    """
    try:
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_size > limit_bytes:
                raise _too_large(path, limit_bytes)
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            yield io.BufferedReader(_Limited(source, path, limit_bytes), 1 << 16)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; give a file.") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip data is damaged or cut short.") from None
    except UnicodeError:
        raise InputError(f"{path}: the UTF-16 or UTF-32 text is damaged or cut short.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}.") from None


def decoded(data: io.BufferedReader, path: str | os.PathLike[str], stray: str = _WESTERN) -> TextIO:
    """`data` as a stream of text. `path` names it in errors.

    `stray` is the codec error handler for bytes that are not UTF-8.
    """
    sample = data.peek(_SAMPLE_BYTES)[:_SAMPLE_BYTES]
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return io.TextIOWrapper(data, encoding)
    if b"\0" not in sample:
        return io.TextIOWrapper(data, "utf-8-sig", errors=stray)
    # Unmarked UTF-16: each ASCII character has a zero byte, always on the same side.
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) < len(sample) / 8 or min(even, odd) > max(even, odd) / 8:
        raise _not_text(path)
    return io.TextIOWrapper(data, "utf-16-le" if odd > even else "utf-16-be")


def _not_text(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"{path} is not a text file: it holds zero bytes.")


def _too_large(path: str | os.PathLike[str], limit_bytes: int) -> InputError:
    limit = f"{limit_bytes >> 20:,} MiB" if limit_bytes >= 1 << 20 else f"{limit_bytes:,} bytes"
    return InputError(f"{path} is too large: the limit is {limit}, after any unpacking.")


class _Limited(io.RawIOBase):
    """Refuses to read on past a limit, which bounds pipes and gzip bombs too."""

    def __init__(
        self, source: BinaryIO | gzip.GzipFile, path: str | os.PathLike[str], limit_bytes: int
    ) -> None:
        self._source, self._path, self._limit = source, path, limit_bytes
        self._count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._source.read(len(view))
        self._count += len(data)
        if self._count > self._limit:
            raise _too_large(self._path, self._limit)
        view[: len(data)] = data
        return len(data)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    stray = error.object[error.start : error.end]
    return stray.decode("cp1252", errors="replace"), error.end


codecs.register_error(_WESTERN, _as_western)
