"""Reading AMPL's .nl format, text or binary (Gay 2005)."""

import codecs
import os
from pathlib import Path

import numpy as np

from sparsebox.ampl.calls import Call, expand_calls
from sparsebox.ampl.libraries import ImportedFunction, find_functions
from sparsebox.ampl.nl_header import LINES, Header, NlError, check_kind_of_model, read_header
from sparsebox.ampl.tape import Tape, TapedFunctions
from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.types import Indices, Vector
from sparsebox.reformulation.statement import Names, Statement
from sparsebox_kernels.ampl import nl_segments as segments
from sparsebox_kernels.ampl import nl_tokens as tokens
from sparsebox_kernels.ampl.operators import NUMBER, VARIABLE

LARGEST_FILE = 10**9  # bytes. Each may make a node, and twice the nodes must fit in 32 bits.
_MAX_SUFFIXES = 1000  # Far more than any modelling tool writes.
_USED_SUFFIXES = "scaling_factor", "ipopt_zL_in", "ipopt_zU_in"  # The others are only checked.
_SETS = "special ordered sets are not supported."
_STRAY_SUFFIX = "an index of this suffix does not fit the header's counts."
_SMOOTH = "Expressions must be smooth, but for abs, min, max and if."
# The names of operators, by their .nl codes.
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

ON_VARIABLES, ON_ROWS, ON_OBJECTIVES = range(3)  # AMPL's codes for what a suffix is attached to
Suffixes = dict[tuple[str, int], Vector]  # By name and code. Entries not given are zero.


def find_file(path: str | os.PathLike[str]) -> Path:
    """Add the ending .nl where it is needed. AMPL passes a stub, which may itself contain dots."""
    given = Path(path)
    completed = Path(f"{given}.nl")
    if given.suffix != ".nl" and (completed.is_file() or not given.is_file()):
        return completed
    return given


class NlFile:
    """A file whose header has been read."""

    def __init__(self, path: Path) -> None:
        if (size := path.stat().st_size) > LARGEST_FILE:
            raise NlError(str(path), f"it has {size:,} bytes, and the limit is {LARGEST_FILE:,}.")
        self.path, self.data = path, _without_byte_order_mark(path.read_bytes())
        self.header = read_header(self.data, str(path))

    def error(self, line: int, byte: int, cause: str) -> NlError:
        place = f"line {line}" if self.header.form == tokens.TEXT else f"byte {byte}"
        return NlError(f"{self.path}, {place}", cause)


def read_statement(file: NlFile, relax: bool, libraries: str) -> tuple[Statement, Suffixes]:
    """Read the model and its suffixes. `libraries` has the form of AMPLFUNC."""
    path, data, header = file.path, file.data, file.header
    check_kind_of_model(header, str(path), relax)
    parts = _room_for(header, len(data))
    at = np.array([header.end, LINES + 1, header.form, 0, 0])  # the cursor of `nl_tokens`
    segments.read_segments(np.frombuffer(data, np.uint8), at, parts)
    if cause := _fault(at) or _gap(parts, header):
        raise file.error(at[tokens.LINE], at[tokens.PLACE], cause)
    suffixes = _suffixes(parts, file)
    names = Names(_names(path.with_suffix(".col")), _names(path.with_suffix(".row")))
    imported = [data[first:last].decode(errors="replace") for first, last in parts.function_names]
    functions = find_functions(imported, libraries, f"{path}, line 6")
    statement = _statement(parts, file, names, functions)
    statement.check()
    if (unnamed := (parts.partners[:, 0] >= 0) & (parts.partners[:, 1] == 0)).any():
        raise ValueError(
            f"{path}, line 3: the condition of {statement.names.row(int(unnamed.argmax()))} names "
            "no bound. Pyomo writes this for complements(inequality(l, e, u), y), and loses u. "
            "Write y = a - b, with a >= 0 complementing e >= l, and b >= 0 complementing e <= u."
        )
    if not statement.functions.has_objective:
        _check_partners(statement, f"{path}, line 3")
    return statement, suffixes


def _suffixes(parts: segments.Parts, file: NlFile) -> Suffixes:
    header, found, start = file.header, {}, 0
    sizes = header.variables, header.rows, max(header.objectives, 1), 1
    for first, last, kind, end in parts.suffixes[: parts.counts[segments.SUFFIXES]].tolist():
        name = file.data[first:last].decode(errors="replace")
        indices, is_used = parts.suffix_indices[start:end], name in _USED_SUFFIXES
        is_set = name in ("sos", "sosno")
        if is_set or (is_used and (indices >= sizes[kind]).any()):
            line = file.data.count(b"\n", 0, first) + 1
            raise file.error(line, first, _SETS if is_set else _STRAY_SUFFIX)
        if is_used:
            found[name, kind] = values = np.zeros(sizes[kind])
            values[indices] = parts.suffix_values[start:end]
        start = end
    return found


def _without_byte_order_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _room_for(header: Header, size: int) -> segments.Parts:
    """Allocate for a node per byte of the file. Pages that stay untouched take no memory."""
    n, m, rows = header.variables, header.rows, header.rows + header.objectives
    nodes = n + size + 8
    defined = np.arange(n + header.defined, dtype=np.int32)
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
        suffixes=np.zeros((_MAX_SUFFIXES, 4), np.int64),
        suffix_indices=np.zeros(size // 4, np.int32),
        suffix_values=np.zeros(size // 4),
        function_names=np.zeros((header.functions, 2), np.int64),
        counts=np.array([n, 0, 0, 0, 0, 0, header.functions]),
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
    """Return a message on what is missing if the file ended between two segments, and else ""."""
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


def _statement(
    parts: segments.Parts, file: NlFile, names: Names, functions: list[ImportedFunction]
) -> Statement:
    """As in AMPL the first objective counts. If there is none, an extra node stands for zero."""
    n, m, size = file.header.variables, file.header.rows, parts.counts[segments.NODES] + 1
    parts.ops[size - 1] = NUMBER
    results = np.append(parts.results, np.int32(size - 1))[: m + 1]
    nodes = parts.ops[:size].copy(), parts.left[:size].copy(), parts.right[:size].copy()
    values, calls = parts.values[:size].copy(), list[Call]()
    if functions:
        nodes, values, results, calls = expand_calls(nodes, values, results, functions, file.data)
    tape = Tape(nodes, values, n, results, calls)
    terms = parts.term_rows, parts.term_columns, parts.term_values
    partners, box = parts.partners[:, 0].copy(), _box(parts.bounds)
    paired = bool((partners >= 0).any())
    return Statement(
        functions=TapedFunctions(tape, results, terms),
        x0=parts.x0,
        box=box,
        row_box=_box(parts.row_bounds),
        maximise=bool(parts.maximise[m]),
        multipliers=-parts.duals if parts.duals.any() else None,
        partners=partners if paired else None,
        names=names,
        partner_box=_named_bounds(box, parts.partners) if paired else None,
    )


def _box(sides: Vector) -> Box:
    lb, ub = np.where(np.abs(sides) < NO_BOUND, sides, np.copysign(np.inf, sides)).T
    return Box(lb.copy(), ub.copy())


def _named_bounds(box: Box, partners: Indices) -> Box:
    """Return the bounds that each row complements. Flag 1 names the lower, and flag 2 the upper."""
    variables, flags = partners.T
    flags = np.where(variables >= 0, flags, 0)
    lb = np.where(flags & 1, box.lb[variables], -np.inf)
    return Box(lb, np.where(flags & 2, box.ub[variables], np.inf))


def _check_partners(statement: Statement, where: str) -> None:
    """Refuse a variable with two conditions, which in a square problem leaves another with none."""
    if statement.partners is None:
        return
    uses = np.bincount(statement.partners[statement.partners >= 0])
    if uses.max() > 1:
        name = statement.names.variable(int(uses.argmax()))
        advice = "Let one of them complement a new variable that an equation sets equal to it."
        raise NlError(where, f"{name} complements {uses.max()} constraints. {advice}")


def _names(path: Path) -> list[str]:
    if not path.is_file():
        return []
    text = _without_byte_order_mark(path.read_bytes()).decode(errors="replace")
    return [line.strip() for line in text.removesuffix("\n").split("\n")]
