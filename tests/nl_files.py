"""Small .nl files, written as text or binary from one list of lines."""

import struct

import numpy as np

X = np.array([0.6, 1.7, 0.3])


def op(number, *operands):
    """An expression's lines. An integer operand is a variable, and a float a constant."""
    lines = [("o", number), *([(len(operands),)] if number in (11, 12, 54, 70, 71) else [])]
    for a in operands:
        lines += a if isinstance(a, list) else [("v" if isinstance(a, int) else "n", a)]
    return lines


def nl(segments, n=3, m=0, objectives=1, terms=0, defined=0, order=None, line=None):
    """`order` is "<" or ">" for a binary file. `line` replaces lines of the header, by number."""
    header = [
        f"{'b' if order else 'g'}3 1 1 0",
        f"{n} {m} {objectives} 0 0",
        *("0 0", "0 0", "0 0 0", f"0 0 {2 if order == '>' else 1} 1", "0 0 0 0 0"),
        *(f"{terms} 0", "0 0", f"{defined} 0 0 0 0"),
    ]
    text = "".join(f"{(line or {}).get(k, row)}\t# a comment\n" for k, row in enumerate(header, 1))
    return text.encode() + b"".join(_line(tokens, order) for tokens in segments)


def _line(tokens, order):
    if order:
        return b"".join(_binary(token, order) for token in tokens)
    first, *rest = map(str, tokens)
    return (first + " " * (not first.isalpha()) + " ".join(rest) + "\n").encode()


def _binary(token, order):
    if isinstance(token, str):
        return (struct.pack(f"{order}i", len(token)) if len(token) > 1 else b"") + token.encode()
    return struct.pack(order + ("i" if isinstance(token, int) else "d"), token)


def objective_alone(expression):
    return nl([("O", 0, 0), *expression, ("b",), *[("3",)] * 3])


def ellipse(**form):
    """max x0 + x1 with s = x0^2 + 2 x1^2 <= 6, 1 <= x0 - x2 + 5 <= 4 and x2 <= 3: at (2, 1, 3)."""
    segments = [
        *[("S", 4, 1, "scaling_factor"), (0, 0.5), ("V", 3, 1, 0), (1, 1.0), ("n", 0.0)],
        *[("C", 0), *op(0, op(5, 0, 2.0), op(2, 2.0, op(2, 3, 3))), ("C", 1), ("n", 5.0)],
        *[("O", 0, 1), ("n", 0.0), ("x", 2), (0, 0.25), (2, 2.5)],
        *[("r",), ("1", 6.0), ("0", 1.0, 4.0), ("b",), ("3",), ("2", -9.0), ("1", 3.0)],
        *[("k", 2), (2,), (3,), ("J", 1, 2), (0, 1.0), (2, -1.0), ("G", 0, 2), (0, 1.0), (1, 1.0)],
    ]
    return nl(segments, m=2, terms=4, defined=1, **form)
