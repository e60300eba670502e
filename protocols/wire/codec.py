"""Messages to bytes and back: the msgpack array `[version, message]`, with NumPy arrays.

`msgpack` packs and unpacks. `msgspec` turns typed messages into plain values, and validates them
on the way back.
"""

from collections.abc import Callable
from datetime import datetime
from functools import cache
from typing import Any, Generic, TypeVar, get_args

import msgpack
import msgspec
import numpy as np

from coblock.protocols.errors import CoblockError
from coblock.protocols.wire.messages import FromAgent, FromCoordinator

VERSION = 1
MAX_MESSAGE_BYTES = 256 * 2**20

_PREFIX = b"\x92" + bytes([VERSION])
_FLOATS, _INTS, _BOOLS, _SHAPED = 1, 2, 3, 4
_DTYPES: dict[int, np.dtype[Any]] = {
    _FLOATS: np.dtype("<f8"),
    _INTS: np.dtype("<i8"),
    _BOOLS: np.dtype("?"),
}
_CODES = {"f": _FLOATS, "i": _INTS, "u": _INTS, "b": _BOOLS}
_AS_THEY_ARE = (bytes, bytearray, memoryview, datetime, np.ndarray)  # msgpack has a type for each

T = TypeVar("T")


class Malformed(CoblockError):
    """The bytes are not what they should be."""


class WrongVersion(Malformed):
    """The peer speaks another version of the protocol."""

    def __init__(self, theirs: int) -> None:
        super().__init__(f"protocol version {theirs}, where this side speaks version {VERSION}")
        self.theirs = theirs


class TooLarge(CoblockError):
    """A message, or a whole number in it, is over the limit. It is never sent."""


def _plain_scalar(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.tolist()
    if isinstance(value, np.ndarray):  # a subclass
        return np.asarray(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent")


def _pack_array(value: Any) -> Any:
    if isinstance(value, datetime):  # one without a zone
        return value.isoformat()
    if isinstance(value, int) or (value.dtype.kind == "u" and int(value.max(initial=0)) >> 63):
        raise TooLarge("A whole number is too large to be sent in 64 bits: send it as a float.")
    if value.dtype.kind not in _CODES:
        return value.tolist()
    code = _CODES[value.dtype.kind]
    flat = msgpack.ExtType(code, value.astype(_DTYPES[code], copy=False).tobytes())  # in C order
    return flat if value.ndim == 1 else msgpack.ExtType(_SHAPED, msgpack.packb((value.shape, flat)))


def _unpack_array(code: int, data: bytes) -> Any:
    if code == _SHAPED:
        shape, flat = msgpack.unpackb(data)
        if isinstance(flat, msgpack.ExtType) and flat.code in _DTYPES:
            return _unpack_array(*flat).reshape(msgspec.convert(shape, tuple[int, ...]))
    elif code in _DTYPES:
        # A view on the frame would be read-only and perhaps unaligned.
        return np.frombuffer(data, _DTYPES[code]).copy()
    raise ValueError(f"unknown extension type {code}")


@cache
def _element_type(array_type: Any) -> Any:
    return get_args(get_args(array_type)[1])[0]


def _check_array(array_type: Any, value: Any) -> Any:
    if not isinstance(value, np.ndarray) or value.dtype != _element_type(array_type):
        raise ValueError(f"expected an array of {_element_type(array_type).__name__}")
    return value


def _check_vector(array_type: Any, value: Any) -> Any:
    if _check_array(array_type, value).ndim != 1:
        raise ValueError("expected a flat array")
    return value


def pack(value: object) -> bytes:
    """`value` as msgpack: plain data, NumPy arrays, dataclasses and msgspec structs."""
    plain = msgspec.to_builtins(value, builtin_types=_AS_THEY_ARE, enc_hook=_plain_scalar)
    data: bytes = msgpack.Packer(default=_pack_array, datetime=True, buf_size=4096).pack(plain)
    return data


def unpack(data: bytes, kind: type[T]) -> T:
    """The value that `pack` made `data` of, checked against the type `kind`."""
    value: T = _decode(data, kind, _check_array)
    return value


def encode(message: FromAgent | FromCoordinator) -> bytes:
    data = pack((VERSION, message))
    if len(data) > MAX_MESSAGE_BYTES:  # ZeroMQ would drop the connection
        raise TooLarge(
            f"A message of {len(data) >> 20} MiB is over the limit of {MAX_MESSAGE_BYTES >> 20}: "
            "spread the blocks over more agents."
        )
    return data


class _Reader(Generic[T]):
    def __init__(self, kinds: Any) -> None:
        # msgspec keeps what it has learnt of a Struct, but would study a bare union every time.
        fields = [("version", int), ("message", kinds)]
        self._frame = msgspec.defstruct(
            "Frame", fields, array_like=True, forbid_unknown_fields=True
        )

    def __call__(self, data: bytes) -> T:
        if len(data) > MAX_MESSAGE_BYTES:
            raise Malformed("over the size limit")
        if not data.startswith(_PREFIX):
            if len(data) > 2 and data[0] == _PREFIX[0] and data[1] < 0x80:
                raise WrongVersion(data[1])
            raise Malformed("not a coblock message")
        message: T = _decode(data, self._frame, _check_vector).message
        return message


def _decode(data: bytes, kind: Any, check: Callable[[Any, Any], Any]) -> Any:
    try:
        plain = msgpack.unpackb(data, ext_hook=_unpack_array, strict_map_key=False, timestamp=3)
        return msgspec.convert(plain, kind, builtin_types=(bytes, bytearray), dec_hook=check)
    except (
        msgspec.DecodeError,
        ValueError,
        TypeError,
        OverflowError,
        RecursionError,
        MemoryError,
    ) as error:
        raise Malformed(str(error)[:200] or type(error).__name__) from None


decode_from_agent = _Reader[FromAgent](FromAgent)
decode_from_coordinator = _Reader[FromCoordinator](FromCoordinator)
