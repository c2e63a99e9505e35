"""The ten lines that begin an .nl file, and the models that they show to be out of reach."""

import re
from dataclasses import dataclass

from sparsebox_kernels.nl_tokens import BIG_ENDIAN, LITTLE_ENDIAN, TEXT

LINES = 10
_LEAST_NUMBERS = 0, 3, 2, 2, 2, 2, 2, 2, 2, 5  # on each line; old writers leave out the later ones
_TEN_LINES = re.compile(rb"(?:[^\n]{0,4096}\n){%d}" % LINES)
_INTEGERS = "integer and binary variables are not supported. To treat them as real, set relax=1."


class NlError(ValueError):
    """A fault in a file, with its place."""

    def __init__(self, where: str, cause: str) -> None:
        super().__init__(f"{where}: {cause}")


@dataclass(frozen=True)
class Header:
    form: int
    options: tuple[str, ...]  # which the .sol file must repeat
    variables: int
    rows: int
    objectives: int
    terms: int  # linear ones, in the rows and the objectives
    defined: int
    end: int  # the place of the first segment


def read_header(data: bytes, file: str, relax: bool) -> Header:
    if not data.startswith((b"g", b"b")):
        raise NlError(f"{file}, line 1", "this is no .nl file, which would start with g or b.")
    if (found := _TEN_LINES.match(data)) is None:
        last = min(data.count(b"\n", 0, 4096 * LINES) + 1, LINES)
        raise NlError(f"{file}, line {last}", "the header is cut off.")
    first, *rest = (line.partition(b"#")[0] for line in found[0].split(b"\n")[:LINES])
    counts = [[], *(_counts(line, file, number) for number, line in enumerate(rest, 2))]
    n, m, objectives, _, _, logical = counts[1][:6]
    refusals = [
        (2, n == 0, "the model has no variables."),
        (2, logical, "logical constraints are not supported."),
        (6, counts[5][1], "imported functions are not supported. State them as expressions."),
        (7, any(counts[6]) and not relax, _INTEGERS),
        # Each needs a line of its own, so this also bounds the memory that a header can claim.
        *(
            (line, 2 * total > len(data), "it counts more than the file can hold. Is it cut off?")
            for line, total in ((2, n + m + objectives), (8, sum(counts[7])), (10, sum(counts[9])))
        ),
    ]
    for line, applies, cause in refusals:
        if applies:
            raise NlError(f"{file}, line {line}", cause)
    form = TEXT if data[0] == ord("g") else BIG_ENDIAN if counts[5][2] == 2 else LITTLE_ENDIAN
    sizes = n, m, objectives, sum(counts[7][:2]), sum(counts[9][:5])
    return Header(form, _options(first[1:], file), *sizes, found.end())


def _counts(line: bytes, file: str, number: int) -> list[int]:
    words, least = line.split(), _LEAST_NUMBERS[number - 1]
    if len(words) < least or not all(word.isdigit() and len(word) < 19 for word in words):
        raise NlError(f"{file}, line {number}", f"{least} or more counts are expected here.")
    return [*map(int, words), 0, 0, 0, 0]


def _options(line: bytes, file: str) -> tuple[str, ...]:
    """Their number, so many integers, and a tolerance if the second is 3."""
    words = line.decode("ascii", "replace").split() or ["0"]
    if re.fullmatch(r"\d", words[0]):
        integers = words[1 : 1 + int(words[0])]
        tolerance = words[1 + len(integers) :][: integers[1:2] == ["3"]]
        valid = len(integers) == int(words[0]) and all(re.fullmatch(r"-?\d+", w) for w in integers)
        if valid and all(re.fullmatch(r"[-+.\deE]+", word) for word in tolerance):
            return (words[0], *integers, *tolerance)
    raise NlError(f"{file}, line 1", "a count of options and so many integers are expected here.")
