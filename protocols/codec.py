"""Messages to bytes and back: the msgpack array `[version, message]`, with NumPy arrays."""

from functools import cache
from typing import Any, Generic, TypeVar, get_args

import msgspec
import numpy as np
from msgspec.msgpack import Decoder, Encoder, Ext

from coblock.protocols.errors import CoblockError
from coblock.protocols.messages import FromAgent, FromCoordinator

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

T = TypeVar("T")


class Malformed(CoblockError):
    """The bytes are not what they should be."""


class WrongVersion(Malformed):
    """The peer speaks another version of the protocol."""

    def __init__(self, theirs: int) -> None:
        super().__init__(f"protocol version {theirs}, where this side speaks version {VERSION}")
        self.theirs = theirs


class TooLarge(CoblockError):
    """A message is over the limit. It is never sent: ZeroMQ would drop the connection."""


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in _CODES:
        code = _CODES[value.dtype.kind]
        # In C order, whatever the strides. The encoder copies it at once.
        flat = Ext(code, value.astype(_DTYPES[code], copy=False).ravel().data)
        return flat if value.ndim == 1 else Ext(_SHAPED, pack((value.shape, flat)))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent")


def _unpack_array(code: int, data: memoryview) -> Any:
    if code == _SHAPED:
        shape, flat = msgspec.msgpack.decode(data, type=tuple[tuple[int, ...], Ext])
        if flat.code in _DTYPES:
            return _unpack_array(flat.code, memoryview(flat.data)).reshape(shape)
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


pack = Encoder(enc_hook=_pack_array).encode


def unpack(data: bytes, kind: type[T]) -> T:
    """The inverse of `pack`, checked against the type `kind`."""
    value: T = _decode(Decoder(kind, ext_hook=_unpack_array, dec_hook=_check_array), data)
    return value


def encode(message: FromAgent | FromCoordinator) -> bytes:
    data = pack((VERSION, message))
    if len(data) > MAX_MESSAGE_BYTES:
        raise TooLarge(
            f"A message of {len(data) >> 20} MiB is over the limit of {MAX_MESSAGE_BYTES >> 20}: "
            "spread the blocks over more agents."
        )
    return data


class _Reader(Generic[T]):
    def __init__(self, kinds: Any) -> None:
        self._decoder = Decoder(kinds, ext_hook=_unpack_array, dec_hook=_check_vector)

    def __call__(self, data: bytes) -> T:
        if len(data) > MAX_MESSAGE_BYTES:
            raise Malformed("over the size limit")
        if not data.startswith(_PREFIX):
            if len(data) > 2 and data[0] == _PREFIX[0] and data[1] < 0x80:
                raise WrongVersion(data[1])
            raise Malformed("not a coblock message")
        message: T = _decode(self._decoder, memoryview(data)[2:])
        return message


def _decode(decoder: Decoder[Any], data: bytes | memoryview) -> Any:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise Malformed(str(error)[:200]) from None


decode_from_agent = _Reader[FromAgent](FromAgent)
decode_from_coordinator = _Reader[FromCoordinator](FromCoordinator)
