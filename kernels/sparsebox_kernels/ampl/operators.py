"""The operators of an expression tape, with their first and second derivatives.

Throughout, `op` is an operator's code, a and b are the values of its first and second operands, and
v = op(a, b). The codes below 100 are those of AMPL's .nl format. A comparison or a logical operator
gives 1 for true and 0 for false.
"""

import math

import numpy as np

from ..jit import Operator, kernel

# LESS(a, b) is max(a - b, 0).
PLUS, MINUS, TIMES, DIVIDE, POWER, LESS, MIN, MAX, ABS, NEGATE = 0, 1, 2, 3, 5, 6, 11, 12, 15, 16
OR, AND, LT, LE, EQ, GE, GT, NE, NOT, IF = 20, 21, 22, 23, 24, 28, 29, 30, 34, 35
TANH, TAN, SQRT, SINH, SIN, LOG10, LOG, EXP, COSH, COS, ATANH = range(37, 48)
ATAN2, ATAN, ASINH, ASIN, ACOSH, ACOS, SUM = range(48, 55)
# AND and OR over a list, and the powers a^c, a^2 and c^b for a constant c.
FORALL, EXISTS, CONSTANT_EXPONENT, SQUARE, CONSTANT_BASE = 70, 71, 76, 77, 78
# Only on the tape. WHEN(a, b) is a if b is true, UNLESS(a, b) is a if b is false, and otherwise
# they are 0. An IF is stored as WHEN(then, test) + UNLESS(else, test).
VARIABLE, NUMBER, WHEN, UNLESS = range(100, 104)
# Imported functions, until `ampl.calls` replaces them. The nodes are CALL(last ARGUMENT, function),
# ARGUMENT(previous ARGUMENT, operand) and STRING(start, end in the file).
CALL, ARGUMENT, STRING = range(104, 107)

LIST = 9  # Any number of operands, which the file states first.
OPERANDS = np.zeros(128, np.int8)  # By operator; 0 if a file may not use it.
OPERANDS[[ABS, NEGATE, NOT, SQUARE, *range(TANH, ACOS + 1)]] = 1
OPERANDS[[PLUS, MINUS, TIMES, DIVIDE, POWER, LESS, ATAN2, CONSTANT_EXPONENT, CONSTANT_BASE]] = 2
OPERANDS[[OR, AND, LT, LE, EQ, GE, GT, NE]] = 2
OPERANDS[IF] = 3
OPERANDS[[MIN, MAX, SUM, FORALL, EXISTS]] = LIST

# The code that the tape stores. An operator on a list becomes a chain of binary ones.
ON_TAPE = np.arange(128, dtype=np.uint8)
ON_TAPE[[SUM, FORALL, EXISTS, CONSTANT_EXPONENT, CONSTANT_BASE]] = PLUS, AND, OR, POWER, POWER

FIRST, MIXED, SECOND = 1, 2, 4  # Flags for d2/da2, d2/(da db) and d2/db2.
CURVATURE = np.zeros(128, np.uint8)  # The flags of those that are not identically zero.
CURVATURE[[SQUARE, *range(TANH, ACOS + 1)]] = FIRST
CURVATURE[TIMES] = MIXED
CURVATURE[DIVIDE] = MIXED | SECOND
CURVATURE[[POWER, ATAN2]] = FIRST | MIXED | SECOND


@kernel
def value_of(op: Operator, a: float, b: float) -> float:
    """Return op(a, b) for any operator but PLUS, MINUS, TIMES and DIVIDE."""
    if op == POWER:
        return a * a if b == 2 else a**b
    if op == NEGATE:
        return -a
    if op == SQUARE:
        return a * a
    if op in (WHEN, UNLESS):
        return b if math.isnan(b) else a if (b != 0) == (op == WHEN) else 0.0
    if op >= TANH:
        return math.atan2(a, b) if op == ATAN2 else _function(op, a)
    if math.isnan(a) or math.isnan(b):
        return 0.0 if op == AND and a == 0 else 1.0 if op == OR and abs(a) > 0 else math.nan
    if op >= OR:
        return 1.0 if _holds(op, a, b) else 0.0
    if op == LESS:
        return max(a - b, 0.0)
    return abs(a) if op == ABS else min(a, b) if op == MIN else max(a, b)


@kernel
def _holds(op: Operator, a: float, b: float) -> bool:
    if op in (OR, AND):
        return (a != 0 or b != 0) if op == OR else (a != 0 and b != 0)
    if op == NOT:
        return a == 0
    if a == b:
        return op in (LE, EQ, GE)
    return op == NE or (op in (LT, LE) if a < b else op in (GE, GT))


@kernel
def _function(op: Operator, a: float) -> float:
    if op in (SIN, COS, TAN):
        return math.sin(a) if op == SIN else math.cos(a) if op == COS else math.tan(a)
    if op in (EXP, LOG, LOG10):
        return math.exp(a) if op == EXP else math.log(a) if op == LOG else math.log10(a)
    if op in (SINH, COSH, TANH):
        return math.sinh(a) if op == SINH else math.cosh(a) if op == COSH else math.tanh(a)
    if op in (ASIN, ACOS, ATAN):
        return math.asin(a) if op == ASIN else math.acos(a) if op == ACOS else math.atan(a)
    if op == SQRT:
        return math.sqrt(a)
    return math.asinh(a) if op == ASINH else math.acosh(a) if op == ACOSH else math.atanh(a)


@kernel
def slopes_of(op: Operator, a: float, b: float, v: float) -> tuple[float, float]:
    """Return (dv/da, dv/db), one-sided at a kink, but 0 at that of ABS. POWER has no dv/db here."""
    if op == TIMES:
        return b, a
    if op == DIVIDE:
        return 1 / b, -v / b
    if op == POWER:
        return 2 * a if b == 2 else b * a ** (b - 1) if b else 0.0, math.nan
    if op == ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if op in (WHEN, UNLESS):
        return 1.0 if (b != 0) == (op == WHEN) else 0.0, 0.0
    if op in (MIN, MAX):
        return (1.0, 0.0) if v == a else (0.0, 1.0)
    if op == LESS:
        return (1.0, -1.0) if a > b else (0.0, 0.0)
    if op in (NEGATE, ABS):
        return -1.0 if op == NEGATE else np.sign(a), 0.0
    return _slope(op, a, v) if op >= TANH else 0.0, 0.0


@kernel
def exponent_slope(a: float, v: float) -> float:
    """Return dv/db for v = a^b. It is computed separately, since most exponents are constant."""
    return v * math.log(a) if v else 0.0


@kernel
def _slope(op: Operator, a: float, v: float) -> float:
    if op in (SQUARE, EXP, SQRT):
        return 2 * a if op == SQUARE else v if op == EXP else 0.5 / v
    if op in (SIN, COS, TAN):
        return math.cos(a) if op == SIN else -math.sin(a) if op == COS else 1 + v * v
    if op in (LOG, LOG10):
        return 1 / a if op == LOG else 1 / (a * math.log(10.0))
    if op in (SINH, COSH, TANH):
        return math.cosh(a) if op == SINH else math.sinh(a) if op == COSH else math.cosh(a) ** -2
    if op in (ASIN, ACOS):
        return (1 if op == ASIN else -1) / math.sqrt((1 - a) * (1 + a))
    if op in (ATAN, ATANH):
        return 1 / (1 + a * a) if op == ATAN else 1 / ((1 - a) * (1 + a))
    return 1 / math.sqrt(a * a + 1 if op == ASINH else (a - 1) * (a + 1))


@kernel
def bend_of(op: Operator, which: int, a: float, b: float, v: float, slope: float) -> float:
    """Return the second derivative `which` (FIRST, MIXED or SECOND) of v, given `slope` = dv/da."""
    if op == TIMES:
        return 1.0
    if op == DIVIDE:
        return -slope * slope if which == MIXED else 2 * v * slope * slope
    if op == POWER and which == FIRST:
        return 2.0 if b == 2 else b * (b - 1) * a ** (b - 2) if b * (b - 1) else 0.0
    if op == POWER:
        log = math.log(a)
        return a ** (b - 1) * (1 + b * log) if which == MIXED else v * log * log
    if op == ATAN2:
        top = a * a - b * b if which == MIXED else 2 * a * b * (1 if which == SECOND else -1)
        return top / (a * a + b * b) ** 2
    if op in (SQUARE, EXP, SINH, COSH, SIN, COS):
        return 2.0 if op == SQUARE else -v if op in (SIN, COS) else v
    if op in (LOG, LOG10, SQRT):
        return -slope / (2 * a if op == SQRT else a)
    if op in (TAN, TANH):
        return (2 if op == TAN else -2) * v * slope
    if op in (ATAN, ATANH):
        return (-2 if op == ATAN else 2) * a * slope * slope
    return (1 if op in (ASIN, ACOS) else -1) * a * slope**3
