"""Doubles as residues, which can be masked, added exactly, and need no agreed scale.

Every double is a whole multiple of 2⁻¹⁰⁷⁴. That whole number X travels modulo 2^(32 L) − 1, as L
digits of 32 bits. Nothing is rounded or clipped on the way, so the sum of the residues depends on
the exact total alone. With a scale, a coordinator could move it until one party's number
overflows or rounds away, and so measure that number.

WIDE has room for any total. LEAN wraps around, since 2^(32 L) ≡ 1: the total's bits come out
rotated, and can be read if they span 193 bits or fewer. X modulo a prime tells how far they were
rotated, and whether the reading is right.
"""

import os
from dataclasses import dataclass

import numpy as np

from coblock.protocols.arrays import Bools, Floats, Ints

PRIME = 2**56 - 5
_DIGIT = 2**32 - 1
_UNIT_BITS = 1074
_MOST_DIGITS = 68  # 2,098 bits for a double, and 78 to spare
_POWERS = np.array([pow(2, bit, PRIME) for bit in range(32 * (_MOST_DIGITS + 32))], np.int64)
_LONGEST_WIDE = 256
_AT_ONCE = 4096  # numbers whose work stays in the cache
_TURNS = 3, 4, 2, 5, 1, 6, 0, 7, -1, 8  # of a lean total; those of ordinary magnitudes first


@dataclass(frozen=True)
class Format:
    """A number is a row of `width` words. While rows are being added, a word may be any int64."""

    digits: int
    checked: bool  # two more words hold X modulo the prime

    @property
    def width(self) -> int:
        return self.digits + 2 * self.checked

    def encode(self, numbers: Floats) -> Ints:
        """A number that is not finite becomes noise, so that its total says nothing at all."""
        bits = np.ascontiguousarray(numbers, np.float64).view(np.int64)
        exponent, sign = (bits >> 52) & 0x7FF, (bits >> 63) | 1
        mantissa = (bits & (2**52 - 1)) | (np.minimum(exponent, 1) << 52)
        shift = np.maximum(exponent - 1, 0)  # |X| = mantissa · 2^shift
        place, offset = shift >> 5, shift & 31
        low, high = (mantissa & _DIGIT) << offset, (mantissa >> 32) << offset
        words = np.zeros((bits.size, self.width), np.int64)
        flat, each = words.reshape(-1), np.arange(0, words.size, self.width)
        flat[each + place % self.digits] = sign * (low & _DIGIT)
        flat[each + (place + 1) % self.digits] = sign * ((low >> 32) + high)
        if self.checked:
            words[:, -2] = sign * _times(mantissa, _POWERS[shift])
        if (unknown := exponent == 0x7FF).any():
            noise = os.urandom(4 * self.width * int(unknown.sum()))
            words[unknown] = self.read(noise)
        return words

    def write(self, words: Ints) -> bytes:
        """Reduces `words`, in place: carries that were left would show what had been added."""
        check = _check(words) if self.checked else None
        reduced = _carried(words, self.digits).astype("<u4")
        if check is not None:
            reduced.view("<i8")[:, -1] = check
        return reduced.tobytes()

    def read(self, data: bytes | memoryview) -> Ints:
        """A view, which adds to an array of words as it is."""
        return np.frombuffer(data, "<u4").reshape(-1, self.width)

    def decode(self, words: Ints) -> Floats:
        """The totals as doubles. NaN for noise, and for what LEAN cannot hold."""
        if not self.checked:
            return _decode_wide(words)
        parts = range(0, len(words), _AT_ONCE)
        return np.concatenate([[], *(_decode_lean(words[at : at + _AT_ONCE]) for at in parts)])


WIDE, LEAN = Format(_MOST_DIGITS, False), Format(8, True)


def format_of_sums(count: int) -> Format:
    """Sums of squares lie too far apart for LEAN, and are few."""
    return WIDE if count <= _LONGEST_WIDE else LEAN


def _times(a: Ints, b: Ints | int) -> Ints:
    """a b modulo the prime. A quotient in doubles is off by under 2⁶, so the rest fits int64."""
    quotient = (a * (b / PRIME)).astype(np.int64)
    return (a * b - quotient * PRIME) % PRIME


def _check(words: Ints) -> Ints:
    high = words[:, -1]  # 2⁵⁶ ≡ 5
    check: Ints = (words[:, -2] + ((high & (2**24 - 1)) << 32) + 5 * (high >> 24)) % PRIME
    return check


def _carried(words: Ints, digits: int) -> Ints:
    """In place, with the last digit's carry going round to the first. Other words become 0."""
    words[:, digits:] = 0
    flat, carry = words.reshape(-1), words >> 32
    while carry.any():
        flat &= _DIGIT
        words[:, 0] += carry[:, digits - 1]
        carry[:, digits - 1] = 0
        flat[1:] += carry.reshape(-1)[:-1]
        np.right_shift(words, 32, out=carry)
    return words


def _decode_wide(words: Ints) -> Floats:
    size, modulus, unit = 4 * _MOST_DIGITS, 2 ** (32 * _MOST_DIGITS) - 1, 2**_UNIT_BITS
    low, high = (words & _DIGIT).astype("<u4").tobytes(), (words >> 32).astype("<u4").tobytes()
    totals = np.empty(len(words))
    for index in range(len(words)):
        part = slice(size * index, size * (index + 1))
        whole = int.from_bytes(low[part], "little") + (int.from_bytes(high[part], "little") << 32)
        whole %= modulus
        if whole.bit_length() == 8 * size:
            whole -= modulus
        try:
            totals[index] = whole / unit
        except OverflowError:
            totals[index] = np.nan
    return totals


def _decode_lean(words: Ints) -> Floats:
    """Above a total's top digit comes a digit of zeros, or of ones if it is negative.

    Each place where a run of those begins is tried as the top, at each number of turns.
    """
    count, check = LEAN.digits, _check(words)
    digits = _carried(words.copy(), count).T[:count].copy()
    blank: Bools = (digits == 0) | (digits == _DIGIT)
    begins = blank & (digits != digits[np.arange(count) - 1])
    totals = np.where(blank[0] & ~begins.any(axis=0) & (check == 0), 0.0, np.nan)

    top, number = np.nonzero(begins)
    turned = digits[(top + np.arange(count)[:, None]) % count, number]
    sign = np.where(turned[0], -1, 1)
    turned = turned[1:] ^ turned[0]  # the magnitude, from its lowest digit
    residue = np.zeros(len(number), np.int64)
    for digit in turned[::-1]:  # Horner's rule
        residue = ((residue & (2**24 - 1)) << 32) + 5 * (residue >> 24) + digit
    size = sign * (2.0 ** (32 * np.arange(count - 1)) @ turned)
    # Both sides times 2^(32 L), as the lowest digits may lie below the unit.
    wanted, left = _times(sign * check[number], _POWERS[32 * count]), np.arange(len(number))
    for turn in _TURNS:
        shift = 32 * (top[left] + 1 + count * turn)
        right = _times(residue[left], _POWERS[shift + 32 * count]) == wanted[left]
        with np.errstate(over="ignore"):
            totals[number[left[right]]] = np.ldexp(size[left[right]], shift[right] - _UNIT_BITS)
        if not (left := left[np.isnan(totals[number[left]])]).size:
            break
    totals[np.isinf(totals)] = np.nan
    return totals
