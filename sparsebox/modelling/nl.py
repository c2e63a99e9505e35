"""Reading AMPL's .nl format, text or binary (Gay 2005)."""

import codecs
import os
from pathlib import Path

import numpy as np

from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.types import Indices, Vector
from sparsebox.modelling.nl_header import LINES, Header, NlError, read_header
from sparsebox.modelling.statement import Names, Statement
from sparsebox.modelling.tape import Tape, TapedFunctions
from sparsebox_kernels import nl_segments as segments
from sparsebox_kernels import nl_tokens as tokens
from sparsebox_kernels.operators import NUMBER, VARIABLE

LARGEST_FILE = 10**9  # bytes, so that twice the number of nodes fits 32 bits
_MOST_SUFFIXES = 1000  # far more than any modelling tool writes
_SMOOTH = "Expressions must be smooth, but for abs, min, max and if."
_UNSUPPORTED = {
    4: "mod",
    13: "floor",
    14: "ceil",
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    59: "count",
    60: "numberof",
    64: "piecewise-linear term",
    72: "==>",
    73: "<==>",
    74: "alldiff",
}


def find_file(path: str | os.PathLike[str]) -> Path:
    """AMPL passes a stub, which may have dots of its own."""
    given = Path(path)
    completed = Path(f"{given}.nl")
    if given.suffix != ".nl" and (completed.is_file() or not given.is_file()):
        return completed
    return given


def read_statement(path: Path, relax: bool) -> tuple[Statement, Header]:
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise NlError(str(path), f"it has {size:,} bytes, and the limit is {LARGEST_FILE:,}.")
    data = _without_byte_order_mark(path.read_bytes())
    header = read_header(data, str(path), relax)
    parts, at = _room_for(header, len(data)), np.array([header.end, LINES + 1, header.form, 0, 0])
    segments.read_segments(np.frombuffer(data, np.uint8), at, parts)
    text = header.form == tokens.TEXT
    place = f"line {at[tokens.LINE]}" if text else f"byte {at[tokens.PLACE]}"
    if cause := _fault(at) or _gap(parts, header):
        raise NlError(f"{path}, {place}", cause)
    for first, last in parts.suffix_names[: parts.counts[segments.SUFFIXES]]:
        if data[first:last] in (b"sos", b"sosno"):
            line = data.count(b"\n", 0, first) + 1
            where = f"{path}, line {line}" if text else f"{path}, byte {first}"
            raise NlError(where, "special ordered sets are not supported.")
    names = Names(_names(path.with_suffix(".col")), _names(path.with_suffix(".row")))
    statement = _statement(parts, header, names)
    if (unnamed := (parts.partners[:, 0] >= 0) & (parts.partners[:, 1] == 0)).any():
        raise ValueError(
            f"{path}, line 3: the condition of {statement.names.row(int(unnamed.argmax()))} names "
            "no bound. Pyomo writes this for complements(inequality(l, e, u), y), and loses u. "
            "Write y = a - b, with a >= 0 complementing e >= l, and b >= 0 complementing e <= u."
        )
    if not statement.functions.has_objective:
        _check_partners(statement, f"{path}, line 3")
    return statement, header


def _without_byte_order_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _room_for(header: Header, size: int) -> segments.Parts:
    """No byte makes more than one node, and the pages that stay empty are never touched."""
    n, m, rows = header.variables, header.rows, header.rows + header.objectives
    nodes, defined = n + size + 8, np.arange(n + header.defined, dtype=np.int32)
    ops = np.zeros(nodes, np.uint8)
    left, right = np.zeros(nodes, np.int32), np.zeros(nodes, np.int32)
    ops[:n], defined[n:] = VARIABLE, -1
    return segments.Parts(
        ops,
        left,
        right,
        values=np.zeros(nodes),
        defined=defined,
        results=np.full(rows, -1, np.int32),
        maximise=np.zeros(rows + 1, np.uint8),
        has_terms=np.zeros(rows, np.uint8),
        term_rows=np.zeros(header.terms, np.int32),
        term_columns=np.zeros(header.terms, np.int32),
        term_values=np.zeros(header.terms),
        x0=np.zeros(n),
        duals=np.zeros(m),
        bounds=np.zeros((n, 2)),
        row_bounds=np.zeros((m, 2)),
        partners=np.full((m, 2), -1, np.int32),
        suffix_names=np.zeros((_MOST_SUFFIXES, 2), np.int64),
        counts=np.array([n, 0, 0, 0, 0]),
        stack=np.zeros((size // 3 + 2, 4), np.int32),
    )


def _fault(at: Indices) -> str:
    fault, detail = int(at[tokens.FAULT]), int(at[tokens.DETAIL])
    if fault == tokens.BAD_OPERATOR:
        known = f" ({_UNSUPPORTED[detail]})" if detail in _UNSUPPORTED else ""
        return f"the operator o{detail}{known} is not supported. {_SMOOTH}"
    letter = ascii(chr(detail % 256))
    return {
        0: "",
        tokens.CUT_OFF: "the file is cut off.",
        tokens.NO_NUMBER: "a number is missing or malformed.",
        tokens.OUT_OF_RANGE: f"the index or count {detail} does not fit the header's counts.",
        tokens.LEFT_OVER: "there is more on this line than belongs there.",
        tokens.BAD_LETTER: f"{letter} does not belong here. The file may be corrupt.",
        tokens.UNDEFINED: f"v{detail} is used before it is defined.",
        tokens.REPEATED: f"this {letter} segment is one too many.",
    }[fault]


def _gap(parts: segments.Parts, header: Header) -> str:
    """What a file that ended between two segments still lacks."""
    counts, unread = parts.counts, np.flatnonzero(parts.results < 0)
    if unread.size:
        i, m = int(unread[0]), header.rows
        missing = f"segment C{i}" if i < m else f"segment O{i - m}"
    elif not counts[segments.HAS_BOUNDS] or (header.rows and not counts[segments.HAS_ROW_BOUNDS]):
        missing = "the bounds"
    elif counts[segments.TERMS] < header.terms:
        missing = f"{header.terms - counts[segments.TERMS]} of its linear terms"
    else:
        return ""
    return f"the file is cut off: it ends without {missing}."


def _statement(parts: segments.Parts, header: Header, names: Names) -> Statement:
    """Of several objectives the first counts, as in AMPL. With none, a last node of zero does."""
    m, size = header.rows, parts.counts[segments.NODES] + 1
    parts.ops[size - 1] = NUMBER
    results = np.append(parts.results, np.int32(size - 1))[: m + 1]
    nodes = parts.ops[:size].copy(), parts.left[:size].copy(), parts.right[:size].copy()
    tape = Tape(nodes, parts.values[:size].copy(), header.variables, results)
    terms = parts.term_rows, parts.term_columns, parts.term_values
    partners, box = parts.partners[:, 0].copy(), _box(parts.bounds)
    paired = bool((partners >= 0).any())
    return Statement(
        TapedFunctions(tape, results, terms),
        parts.x0,
        box,
        _box(parts.row_bounds),
        bool(parts.maximise[m]),
        -parts.duals if parts.duals.any() else None,
        partners if paired else None,
        names,
        _named_bounds(box, parts.partners) if paired else None,
    )


def _box(sides: Vector) -> Box:
    lb, ub = np.where(np.abs(sides) < NO_BOUND, sides, np.copysign(np.inf, sides)).T
    return Box(lb.copy(), ub.copy())


def _named_bounds(box: Box, partners: Indices) -> Box:
    """A row's flags say which bounds it complements: 1 for the lower, and 2 for the upper."""
    variables, flags = partners.T
    flags = np.where(variables >= 0, flags, 0)
    lb = np.where(flags & 1, box.lb[variables], -np.inf)
    return Box(lb, np.where(flags & 2, box.ub[variables], np.inf))


def _check_partners(statement: Statement, where: str) -> None:
    """In a square problem, a bound that no row names would be a constraint too many."""
    if statement.partners is None or statement.partner_box is None:
        return
    (rows,) = np.nonzero(statement.partners >= 0)
    variables, named, box = statement.partners[rows], statement.partner_box, statement.box
    extra = (named.lb[rows] != box.lb[variables]) | (named.ub[rows] != box.ub[variables])
    extra |= np.bincount(variables)[variables] > 1
    if extra.any():
        name = statement.names.variable(int(variables[extra.argmax()]))
        advice = "Drop any bound that its condition does not name."
        raise NlError(
            where, f"{name} must complement one constraint, at each of its bounds. {advice}"
        )


def _names(path: Path) -> list[str]:
    if not path.is_file():
        return []
    text = _without_byte_order_mark(path.read_bytes()).decode(errors="replace")
    return [line.strip() for line in text.split("\n")[: -1 if text.endswith("\n") else None]]
