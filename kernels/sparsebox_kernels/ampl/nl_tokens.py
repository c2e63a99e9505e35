"""The tokens of an .nl file, in text or binary.

`data` holds the bytes of the file. The cursor `at` is an integer array that holds the state of the
reader. Only the first error is recorded, in `at[FAULT]`; after it, reading gives zeros.
"""

import math
from fractions import Fraction

import numpy as np

from ..jit import Bytes, Longs, borrowing_kernel

# Indices of the cursor. PLACE is a byte offset, and DETAIL the value or letter at fault.
PLACE, LINE, FORM, FAULT, DETAIL = range(5)
TEXT, LITTLE_ENDIAN, BIG_ENDIAN = range(3)  # The values of `at[FORM]`.
# The values of `at[FAULT]`, which is 0 while all is well.
CUT_OFF, NO_NUMBER, OUT_OF_RANGE, LEFT_OVER = range(1, 5)
BAD_LETTER, BAD_OPERATOR, UNDEFINED, REPEATED = range(5, 9)

_NEWLINE, _SPACE, _HASH, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E, _D, _COLON = b"\n #+-.09ed:"
_LOWER_CASE_BIT = 32
_INFINITY = np.frombuffer(b"infinity", np.uint8).copy()  # "inf" will do too, in either case.

_MAX_TABLE_EXPONENT = 280  # A larger exponent needs a second multiplication, which rounds.
# Each 10^k as a float and its rounding error, so that a decimal of 18 digits rounds correctly.
_POWERS = np.array(
    [
        (float(power), float(power - Fraction(float(power))))
        for power in (
            Fraction(10) ** k for k in range(-_MAX_TABLE_EXPONENT, _MAX_TABLE_EXPONENT + 1)
        )
    ]
)


@borrowing_kernel
def fail(at: Longs, fault: int, detail: int) -> None:
    if not at[FAULT]:
        at[FAULT], at[DETAIL] = fault, detail


@borrowing_kernel
def has_more(data: Bytes, at: Longs) -> bool:
    """Move past blank lines and comments, and say whether anything is left."""
    k, in_comment = at[PLACE], False
    while at[FORM] == TEXT and k < data.size and not at[FAULT]:
        if data[k] == _NEWLINE:
            at[LINE], in_comment = at[LINE] + 1, False
        elif data[k] == _HASH:
            in_comment = True
        elif data[k] > _SPACE and not in_comment:
            break
        k += 1
    at[PLACE] = k
    return k < data.size and not at[FAULT]


@borrowing_kernel
def letter(data: Bytes, at: Longs) -> int:
    k = at[PLACE]
    if at[FAULT] or k == data.size or data[k] <= _HASH:
        if not has_more(data, at):
            fail(at, CUT_OFF, 0)
            return 0
        k = at[PLACE]
    at[PLACE] = k + 1
    return data[k] + 0  # Adding 0 converts the byte to a signed integer.


@borrowing_kernel
def end_line(data: Bytes, at: Longs) -> None:
    """Move past the newline. The last line needs one too, or its number might be truncated."""
    if at[FORM] != TEXT or at[FAULT]:
        return
    k, in_comment = at[PLACE], False
    while k < data.size and data[k] != _NEWLINE:
        in_comment |= data[k] == _HASH
        if data[k] > _SPACE and not in_comment:
            return fail(at, LEFT_OVER, 0)
        k += 1
    if k == data.size:
        return fail(at, CUT_OFF, 0)
    at[PLACE], at[LINE] = k + 1, at[LINE] + 1


@borrowing_kernel
def _bytes(data: Bytes, at: Longs, count: int) -> int:
    """Read `count` bytes as a signed integer in the file's byte order."""
    k, bits = at[PLACE], 0
    if k + count > data.size:
        fail(at, CUT_OFF, 0)
        return 0
    for j in range(count):
        bits = bits << 8 | data[k + j if at[FORM] == BIG_ENDIAN else k + count - 1 - j]
    at[PLACE] = k + count
    return bits << (64 - 8 * count) >> (64 - 8 * count)


@borrowing_kernel
def _word_start(data: Bytes, at: Longs) -> int:
    k = at[PLACE]
    while k < data.size and data[k] <= _SPACE and data[k] != _NEWLINE:
        k += 1
    return k


@borrowing_kernel
def _end_word(data: Bytes, at: Longs, k: int, valid: bool) -> None:
    at[PLACE] = k
    if k == data.size:
        fail(at, CUT_OFF, 0)
    elif not valid or not (data[k] <= _SPACE or data[k] == _HASH):
        fail(at, NO_NUMBER, 0)


@borrowing_kernel
def index(data: Bytes, at: Longs, end: int) -> int:
    """Read an integer, which must satisfy 0 <= value < `end`."""
    if at[FAULT]:
        return 0
    if at[FORM] != TEXT:
        value = _bytes(data, at, 4)
    else:
        value, first = 0, _word_start(data, at)
        k = first
        while k < data.size and _ZERO <= data[k] <= _NINE and k < first + 15:
            value, k = 10 * value + (data[k] - _ZERO), k + 1
        _end_word(data, at, k, k > first)
    if not 0 <= value < end:
        fail(at, OUT_OF_RANGE, value)
    return 0 if at[FAULT] else value


@borrowing_kernel
def number(data: Bytes, at: Longs, width: int) -> float:
    """Read a number. In binary it is a float if `width` is 8, else an integer of `width` bytes."""
    if at[FAULT]:
        return 0.0
    if at[FORM] == TEXT:
        return _decimal(data, at)
    bits = _bytes(data, at, width)
    value = np.int64(bits).view(np.float64) if width == 8 else float(bits)
    if math.isnan(value):
        fail(at, NO_NUMBER, 0)
    return value


@borrowing_kernel
def name(data: Bytes, at: Longs) -> tuple[int, int]:
    """Read a name, and return the offsets in `data` at which it starts and ends."""
    if at[FORM] != TEXT:
        length = index(data, at, 2**31)
        if at[PLACE] + length > data.size:
            fail(at, CUT_OFF, 0)
            return 0, 0
        at[PLACE] += length
        return at[PLACE] - length, at[PLACE]
    first = k = _word_start(data, at)
    while k < data.size and data[k] > _SPACE:
        k += 1
    at[PLACE] = k
    return first, k


@borrowing_kernel
def string(data: Bytes, at: Longs) -> tuple[int, int]:
    """Read a string, and return its start and end offsets. In text it is `length:characters`."""
    if at[FORM] != TEXT:
        return name(data, at)
    k, length = at[PLACE], 0
    while k < data.size and _ZERO <= data[k] <= _NINE and length <= data.size:
        length, k = 10 * length + (data[k] - _ZERO), k + 1
    if k + length >= data.size or data[k] != _COLON:
        fail(at, CUT_OFF if k + length >= data.size else NO_NUMBER, 0)
        return 0, 0
    at[PLACE] = k + 1 + length
    return k + 1, at[PLACE]


@borrowing_kernel
def _decimal(data: Bytes, at: Longs) -> float:
    k, sign = _sign(data, _word_start(data, at))
    first, digits, exponent, point = k, 0, 0, False
    while k < data.size and (_ZERO <= data[k] <= _NINE or (data[k] == _POINT and not point)):
        if data[k] == _POINT:
            point = True
        elif digits < 10**17:
            digits, exponent = 10 * digits + (data[k] - _ZERO), exponent - point
        else:
            exponent += not point
        k += 1
    if k == first:
        while k < min(data.size, first + 8) and data[k] | _LOWER_CASE_BIT == _INFINITY[k - first]:
            k += 1
        _end_word(data, at, k, k - first in (3, 8))
        return sign * math.inf
    valid = k > first + point
    if k < data.size and data[k] | _LOWER_CASE_BIT in (_E, _D):
        k, direction = _sign(data, k + 1)
        first, power = k, 0
        while k < data.size and _ZERO <= data[k] <= _NINE:
            power, k = min(10 * power + (data[k] - _ZERO), 9999), k + 1
        exponent, valid = exponent + direction * power, valid and k > first
    _end_word(data, at, k, valid)
    return sign * _scaled(digits, exponent)


@borrowing_kernel
def _sign(data: Bytes, k: int) -> tuple[int, int]:
    if k < data.size and data[k] in (_PLUS, _MINUS):
        return k + 1, 1 if data[k] == _PLUS else -1
    return k, 1


@borrowing_kernel
def _scaled(digits: int, exponent: int) -> float:
    """Return digits * 10^exponent, using Dekker's exact product to avoid rounding twice."""
    if exponent == 0 or digits == 0:
        return float(digits)
    within = min(max(exponent, -_MAX_TABLE_EXPONENT), _MAX_TABLE_EXPONENT)
    a, b = float(digits), _POWERS[_MAX_TABLE_EXPONENT + within, 0]
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    error = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    value = product + (
        error + a * _POWERS[_MAX_TABLE_EXPONENT + within, 1] + (digits - np.int64(a)) * b
    )
    return value if within == exponent else value * np.float64(10) ** (exponent - within + 0.0)


@borrowing_kernel
def _halves(a: float) -> tuple[float, float]:
    spread = 134217729.0 * a  # Dekker's splitting factor is 2^27 + 1.
    high = spread - (spread - a)
    return high, a - high
