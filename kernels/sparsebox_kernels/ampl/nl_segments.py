"""The segments of an .nl file (Gay 2005), read into arrays and a tape without recursion.

After the header, the file is a sequence of segments, each of which starts with a letter:

    C, O   the nonlinear part of a constraint or an objective, as an expression in prefix order
    J, G   the linear terms of a constraint or an objective
    V      a defined variable, which is a shared subexpression
    x, d   initial values of the variables or the multipliers
    b, r   bounds on the variables or the constraints
    k, K   counts of the Jacobian's entries by column, which are skipped
    S, F   a suffix, or the declaration of an imported function

See `nl_tokens` for `data` and the cursor `at`, and `tapes` for the layout of the tape.
"""

from typing import NamedTuple

import numpy as np

from ..interpreted import interpreted_at_first
from ..jit import Bytes, Flags, Indices, Longs, LongTable, Rows, Table, Vector, borrowing_kernel
from .nl_tokens import (
    BAD_LETTER,
    BAD_OPERATOR,
    FAULT,
    OUT_OF_RANGE,
    REPEATED,
    UNDEFINED,
    end_line,
    fail,
    has_more,
    index,
    letter,
    name,
    number,
    string,
)
from .operators import (
    ARGUMENT,
    CALL,
    IF,
    LIST,
    NUMBER,
    ON_TAPE,
    OPERANDS,
    PLUS,
    STRING,
    SUM,
    TIMES,
    UNLESS,
    WHEN,
)

_C, _O, _V, _J, _G, _X, _D, _R, _B, _K, _LOWER_K, _S, _F = b"COVJGxdrbKkSF"
# The letters that start a node of an expression, and the digits that start a line of bounds.
_OPERATOR, _VARIABLE, _FLOAT, _LONG, _SHORT, _CALL, _STRING, _RANGE = b"ovnlsfh0"
_UPPER, _LOWER, _FREE, _EQUAL, _COMPLEMENTS = range(_RANGE + 1, _RANGE + 6)
# Indices of `Parts.counts`: items stored or segments read so far, but FUNCTIONS is the header's.
NODES, TERMS, SUFFIXES, HAS_BOUNDS, HAS_ROW_BOUNDS, SUFFIX_ENTRIES, FUNCTIONS = range(7)
_REAL_SUFFIX = 4  # The bit of a suffix's kind that says its values are floats.

Tape = tuple[Flags, Indices, Indices, Vector]


class Parts(NamedTuple):
    """The arrays that the reader fills, sized for the most that the header and file size allow.

    Arrays that are indexed by row hold the constraints first and then the objectives.
    """

    ops: Flags
    left: Indices
    right: Indices
    values: Vector
    defined: Indices  # The tape node of each variable, plain or defined; -1 until it is read.
    results: Indices  # The tape node of each row's expression; -1 until it is read.
    maximise: Flags
    has_terms: Flags
    term_rows: Indices
    term_columns: Indices
    term_values: Vector
    x0: Vector
    duals: Vector
    bounds: Rows  # (lower, upper)
    row_bounds: Rows
    partners: Table  # (the variable that a constraint complements or -1, the file's flags)
    suffixes: LongTable  # (start of the name, end of the name, kind, end of the entries)
    suffix_indices: Indices
    suffix_values: Vector
    function_names: LongTable  # (start, end) in the file
    counts: Longs
    # Unfinished operators: (code, operands to come, node so far, IF's test or CALL's function)
    stack: Table


@interpreted_at_first
@borrowing_kernel
def read_segments(data: Bytes, at: Longs, parts: Parts) -> None:
    n, m, rows = parts.x0.size, parts.duals.size, parts.results.size
    tape, counts = (parts.ops, parts.left, parts.right, parts.values), parts.counts
    while has_more(data, at):
        key = letter(data, at)
        if key in (_C, _O, _J, _G):
            row = index(data, at, m) if key in (_C, _J) else m + index(data, at, rows - m)
            if at[FAULT]:
                return
            if parts.has_terms[row] if key in (_J, _G) else parts.results[row] >= 0:
                return fail(at, REPEATED, key)
            if key in (_J, _G):
                parts.has_terms[row] = 1
                terms = parts.term_rows, parts.term_columns, parts.term_values
                _read_terms(data, at, row, n, terms, counts)
                continue
            if key == _O:
                parts.maximise[row] = index(data, at, 2)
            end_line(data, at)
            parts.results[row] = _read_expression(
                data, at, tape, counts, parts.defined, parts.stack
            )
        elif key == _V:
            _read_definition(data, at, tape, counts, parts.defined, parts.stack)
        elif key in (_X, _D):
            _read_values(data, at, parts.x0 if key == _X else parts.duals)
        elif key in (_B, _R):
            place = HAS_BOUNDS if key == _B else HAS_ROW_BOUNDS
            if counts[place]:
                return fail(at, REPEATED, key)
            counts[place] = 1
            sides = parts.bounds if key == _B else parts.row_bounds
            _read_bounds(data, at, sides, parts.partners, n if key == _R else 0)
        elif key in (_K, _LOWER_K):
            for _ in range(index(data, at, n)):
                end_line(data, at)
                index(data, at, data.size)
            end_line(data, at)
        elif key == _S:
            entries = parts.suffix_indices, parts.suffix_values
            _read_suffix(data, at, parts.suffixes, entries, counts)
        elif key == _F:
            _read_function(data, at, parts.function_names)
        else:
            fail(at, BAD_LETTER, key)


@borrowing_kernel
def _add(tape: Tape, counts: Longs, op: int, a: int, b: int, value: float) -> int:
    ops, left, right, values = tape
    k = counts[NODES]
    ops[k], left[k], right[k], values[k] = op, a, b, value
    counts[NODES] = k + 1
    return k


@borrowing_kernel
def _read_expression(
    data: Bytes, at: Longs, tape: Tape, counts: Longs, defined: Indices, stack: Table
) -> int:
    """Append an expression and return its root. Operators wait on the stack for their operands."""
    depth = 0
    while not at[FAULT]:
        key, node = letter(data, at), -1
        if key == _OPERATOR:
            op = index(data, at, OPERANDS.size)
            operands = OPERANDS[op] + 0  # Adding 0 widens the int8.
            if operands == 0:
                fail(at, BAD_OPERATOR, op)
            elif operands == LIST:
                end_line(data, at)
                operands = index(data, at, data.size)
                if operands == 0:
                    if op != SUM:
                        fail(at, OUT_OF_RANGE, 0)
                    node = _add(tape, counts, NUMBER, 0, 0, 0.0)
            if node < 0:
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = op, operands, -1
                depth += 1
        elif key == _VARIABLE:
            node = _read_reference(data, at, defined)
        elif key in (_FLOAT, _LONG, _SHORT):
            value = number(data, at, 8 if key == _FLOAT else 4 if key == _LONG else 2)
            node = _add(tape, counts, NUMBER, 0, 0, value)
        elif key == _CALL:
            function, operands = index(data, at, counts[FUNCTIONS]), index(data, at, data.size)
            if operands == 0:
                node = _add(tape, counts, CALL, -1, function, 0.0)
            else:
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = CALL, operands, -1
                stack[depth, 3] = function
                depth += 1
        elif key == _STRING and depth and stack[depth - 1, 0] == CALL:
            first, last = string(data, at)
            node = _add(tape, counts, STRING, first, last, 0.0)
        else:
            fail(at, BAD_LETTER, key)
        end_line(data, at)
        while node >= 0 and depth:
            top = depth - 1
            op, wanted, so_far = stack[top, 0], stack[top, 1] - 1, stack[top, 2]
            if op == CALL:
                node = _add(tape, counts, ARGUMENT, so_far, node, 0.0)
                node = node if wanted else _add(tape, counts, CALL, node, stack[top, 3], 0.0)
            elif op == IF and wanted == 2:
                stack[top, 3] = node
            elif op == IF:
                node = _add(tape, counts, WHEN if wanted else UNLESS, node, stack[top, 3], 0.0)
                node = node if wanted else _add(tape, counts, PLUS, so_far, node, 0.0)
            elif so_far >= 0 or OPERANDS[op] == 1:
                node = _add(tape, counts, ON_TAPE[op], so_far if so_far >= 0 else node, node, 0.0)
            stack[top, 1], stack[top, 2] = wanted, node
            node, depth = (-1, depth) if wanted else (node, top)
        if node >= 0:
            return node
    return 0


@borrowing_kernel
def _read_reference(data: Bytes, at: Longs, defined: Indices) -> int:
    which = index(data, at, defined.size)
    if defined[which] < 0:
        fail(at, UNDEFINED, which)
    return max(defined[which], 0)


@borrowing_kernel
def _read_definition(
    data: Bytes, at: Longs, tape: Tape, counts: Longs, defined: Indices, stack: Table
) -> None:
    which = index(data, at, defined.size)
    terms, total = index(data, at, defined.size), -1
    index(data, at, data.size)  # Skip the field that says where the defined variable is used.
    if defined[which] >= 0:
        fail(at, REPEATED, _V)
    for _ in range(terms):
        end_line(data, at)
        variable = _read_reference(data, at, defined)
        factor = number(data, at, 8)
        if at[FAULT]:
            return
        term = _add(tape, counts, TIMES, _add(tape, counts, NUMBER, 0, 0, factor), variable, 0.0)
        total = term if total < 0 else _add(tape, counts, PLUS, total, term, 0.0)
    end_line(data, at)
    node = _read_expression(data, at, tape, counts, defined, stack)
    defined[which] = node if total < 0 else _add(tape, counts, PLUS, total, node, 0.0)


@borrowing_kernel
def _read_terms(
    data: Bytes,
    at: Longs,
    row: int,
    n: int,
    terms: tuple[Indices, Indices, Vector],
    counts: Longs,
) -> None:
    rows, columns, values = terms
    count = index(data, at, min(n, rows.size - counts[TERMS]) + 1)
    for k in range(counts[TERMS], counts[TERMS] + count):
        end_line(data, at)
        rows[k], columns[k] = row, index(data, at, n)
        values[k] = number(data, at, 8)
    counts[TERMS] += count
    end_line(data, at)


@borrowing_kernel
def _read_values(data: Bytes, at: Longs, out: Vector) -> None:
    for _ in range(index(data, at, out.size + 1)):
        end_line(data, at)
        which = index(data, at, out.size)
        out[which] = number(data, at, 8)
    end_line(data, at)


@borrowing_kernel
def _read_bounds(data: Bytes, at: Longs, sides: Rows, partners: Table, n: int) -> None:
    """Read a b or r segment. `n` is the number of variables that a row may complement (0 for b)."""
    for i in range(sides.shape[0]):
        end_line(data, at)
        kind, low, high = letter(data, at), -np.inf, np.inf
        if kind in (_RANGE, _LOWER, _EQUAL):
            low = number(data, at, 8)
        if kind in (_RANGE, _UPPER, _EQUAL):
            high = low if kind == _EQUAL else number(data, at, 8)
        if kind == _COMPLEMENTS and n:
            partners[i, 1] = index(data, at, 4)
            partners[i, 0] = index(data, at, n + 1) - 1
            if partners[i, 0] < 0:
                fail(at, OUT_OF_RANGE, 0)
        elif not _RANGE <= kind <= _EQUAL:
            fail(at, BAD_LETTER, kind)
        sides[i, 0], sides[i, 1] = low, high
    end_line(data, at)


@borrowing_kernel
def _read_suffix(
    data: Bytes, at: Longs, suffixes: LongTable, entries: tuple[Indices, Vector], counts: Longs
) -> None:
    indices, values = entries
    this = counts[SUFFIXES]
    kind = index(data, at, 2 * _REAL_SUFFIX)
    end = counts[SUFFIX_ENTRIES] + index(data, at, indices.size - counts[SUFFIX_ENTRIES] + 1)
    if this == suffixes.shape[0]:
        return fail(at, REPEATED, _S)
    suffixes[this, 0], suffixes[this, 1] = name(data, at)
    suffixes[this, 2], suffixes[this, 3] = kind % _REAL_SUFFIX, end
    for k in range(counts[SUFFIX_ENTRIES], end):
        end_line(data, at)
        indices[k] = index(data, at, data.size)
        values[k] = number(data, at, 8 if kind >= _REAL_SUFFIX else 4)
    counts[SUFFIXES], counts[SUFFIX_ENTRIES] = this + 1, end
    end_line(data, at)


@borrowing_kernel
def _read_function(data: Bytes, at: Longs, names: LongTable) -> None:
    """Read a function's name. Skip its kind and argument count, which its library also states."""
    which = index(data, at, names.shape[0])
    number(data, at, 4)
    number(data, at, 4)
    if not at[FAULT]:
        names[which, 0], names[which, 1] = name(data, at)
    end_line(data, at)
