"""Reading the ten-line header of an .nl file, and refusing the unsupported kinds of model."""

import re
from dataclasses import dataclass

from sparsebox_kernels.ampl.nl_tokens import BIG_ENDIAN, LITTLE_ENDIAN, TEXT

LINES = 10
_MIN_COUNTS_PER_LINE = 0, 3, 2, 2, 2, 2, 2, 2, 2, 5  # Old writers leave out the later counts.
_MAX_LINE_LENGTH = 4096  # Ends the search for the header early in a file that has none.
_MAX_DIGITS = 18  # A longer count might not fit in 64 bits.
_TEN_LINES = re.compile(rb"(?:[^\n]{0,%d}\n){%d}" % (_MAX_LINE_LENGTH, LINES))
_INTEGERS = "integer and binary variables are not supported. To treat them as real, set relax=1."
_NO_NL_FILE = "this is no .nl file, which would start with g or b."
_PACKED = "the binary forms h and z are not supported. Write it as text (g) or as plain binary (b)."
_IEEE_BIG_ENDIAN = 2  # Lower codes of the arithmetic are little-endian, and higher ones not IEEE.


class NlError(ValueError):
    """An error in an .nl file, whose message starts with the place where it was found."""

    def __init__(self, where: str, cause: str) -> None:
        super().__init__(f"{where}: {cause}")


@dataclass(frozen=True)
class Header:
    form: int
    options: tuple[str, ...]  # The .sol file must repeat these.
    variables: int
    rows: int
    objectives: int
    terms: int  # linear terms, in the rows and the objectives
    defined: int  # defined variables
    functions: int  # imported functions
    integers: int
    logical: int
    end: int  # the byte offset of the first segment


def read_header(data: bytes, file: str) -> Header:
    first, *rest = lines = _lines(data, file)
    counts = {number: _counts(line, file, number) for number, line in enumerate(rest, 2)}
    n, m, objectives, _, _, logical = counts[2][:6]
    _, functions, arithmetic = counts[6][:3]
    if first[:1].lower() == b"g":
        form = TEXT
    elif arithmetic <= _IEEE_BIG_ENDIAN:
        form = BIG_ENDIAN if arithmetic == _IEEE_BIG_ENDIAN else LITTLE_ENDIAN
    else:
        raise _error(file, 6, "its numbers are not in IEEE format. Write it as text (g).")
    # Each item takes at least two bytes. This also bounds the memory that a header can claim.
    totals = {2: n + m + objectives, 6: functions, 8: sum(counts[8]), 10: sum(counts[10])}
    for line, total in totals.items():
        if 2 * total > len(data):
            raise _error(file, line, "it counts more than the file can hold. Is it cut off?")
    return Header(
        form=form,
        options=_options(first, file),
        variables=n,
        rows=m,
        objectives=objectives,
        terms=sum(counts[8][:2]),
        defined=sum(counts[10][:5]),
        functions=functions,
        integers=sum(counts[7]),
        logical=logical,
        end=sum(len(line) + 1 for line in lines),
    )


def check_kind_of_model(header: Header, file: str, relax: bool) -> None:
    if header.variables == 0:
        raise _error(file, 2, "the model has no variables.")
    if header.logical:
        raise _error(file, 2, "logical constraints are not supported.")
    if header.integers and not relax:
        raise _error(file, 7, _INTEGERS)


def _error(file: str, line: int, cause: str) -> NlError:
    return NlError(f"{file}, line {line}", cause)


def _lines(data: bytes, file: str) -> list[bytes]:
    if data[:1].lower() not in (b"g", b"b"):
        is_packed = re.match(rb"[hzHZ]\d", data)
        raise _error(file, 1, _PACKED if is_packed else _NO_NL_FILE)
    if re.match(rb"[^\r\n]*\r[^\r\n]", data):
        raise _error(file, 1, "its lines end with CR alone. Convert them to LF or CRLF.")
    if (found := _TEN_LINES.match(data)) is None:
        last = min(data.count(b"\n", 0, _MAX_LINE_LENGTH * LINES) + 1, LINES)
        raise _error(file, last, "the header is cut off.")
    return found[0].split(b"\n")[:LINES]


def _counts(line: bytes, file: str, number: int) -> list[int]:
    words, least = line.partition(b"#")[0].split(), _MIN_COUNTS_PER_LINE[number - 1]
    if len(words) < least or not all(word.isdigit() and len(word) <= _MAX_DIGITS for word in words):
        raise _error(file, number, f"{least} or more counts are expected here.")
    return [*map(int, words), 0, 0, 0, 0]  # Those left out are zero.


def _options(line: bytes, file: str) -> tuple[str, ...]:
    """Parse a count, so many integers, and a tolerance if the second is 3. Missing ones are 0."""
    count, *words = line[1:].partition(b"#")[0].decode("ascii", "replace").split() or ["0"]
    if re.fullmatch(r"\d", count):
        words += ["0"] * (int(count) + 1)
        integers = words[: int(count)]
        tolerance = [words[int(count)]] if integers[1:2] == ["3"] else []
        valid = all(re.fullmatch(r"-?\d+", word) for word in integers)
        if valid and all(re.fullmatch(r"[-+.\deE]+", word) for word in tolerance):
            return (count, *integers, *tolerance)
    raise _error(file, 1, "a count of options and so many integers are expected here.")
