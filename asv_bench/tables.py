"""The tables of docs/performance.md, with their means and charts.

A mean is taken from the printed cells, so that saved output gives the same one as the run did.
"""

import argparse
from pathlib import Path
from statistics import geometric_mean

FAILED = "not solved"
BRIEF = 0.1  # a smaller number is shown to two significant digits


def print_row(cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(columns):
    print_row(columns)
    print("|---" * len(columns) + "|", flush=True)


def number(value):
    return f"{value:.2g}" if value < BRIEF else f"{value:.2f}"


def time_cell(report, factor=1):
    if report["ok"]:
        return number(factor * report["seconds"])
    return f"{FAILED}: {report['why'].replace('|', '/')}"


def speed_up_cell(ours, theirs, limit):
    """A failure of ours counts at the limit. A peer's failure earns us nothing."""
    if theirs is None or (ours["ok"] and not theirs["ok"]):
        return ""
    if ours["ok"]:
        return number(theirs["seconds"] / ours["seconds"])
    return number(min(theirs["seconds"] / limit, 1) if theirs["ok"] else 1)


def saved_rows(paths, columns):
    """The rows of these columns in saved output, by case. A later row replaces an earlier one."""
    rows, is_wanted = {}, False
    for path in paths:
        for line in path.read_text().splitlines():
            cells = [cell.strip() for cell in line.split("|")[1:-1]]
            if cells[:1] == columns[:1]:
                is_wanted = cells == columns
            elif is_wanted and len(cells) == len(columns):
                rows[cells[0]] = cells
    return rows


def speed_ups(rows, columns):
    at = columns.index("Speed-up")
    return {cells[0]: float(cells[at]) for cells in rows if cells[at]}


def summary(rows, columns):
    """Our time is in the first column whose title speaks of seconds."""
    ours = next(k for k, title in enumerate(columns) if "seconds" in title.lower())
    failed = [cells[0] for cells in rows if cells[ours].startswith(FAILED)]
    text = f"Solved {len(rows) - len(failed)} of {len(rows)}"
    text += f"; failed {len(failed)}: {', '.join(failed)}." if failed else "."
    if ratios := speed_ups(rows, columns):
        text += f" Geometric mean over {len(ratios)} cases: {geometric_mean(ratios.values()):.2f}"
        text += f", with {len(ratios.keys() & failed)} of our failures counted at the time limit."
        if left_out := [cells[0] for cells in rows if cells[0] not in ratios]:
            text += f" Left out, since no peer solved them: {', '.join(left_out)}."
    return text


def draw(ratios, path):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(7, 6), layout="constrained")
    names, values = list(ratios)[::-1], list(ratios.values())[::-1]
    labels = [f"{value:.1f}" if value >= 1 else f"{value:.2g}" for value in values]
    colours = ["tab:blue" if value >= 1 else "tab:orange" for value in values]
    bars = ax.barh(names, [value - 1 for value in values], left=1, color=colours)
    ax.bar_label(bars, labels, padding=2)
    ax.margins(x=0.1, y=0.01)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel("times faster than the fastest peer")
    plt.savefig(path, dpi=90)


def table_parser(description, limit):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument(
        "--limit", type=float, default=limit, help=f"seconds per solver, by default {limit}"
    )
    parser.add_argument("--chart", metavar="FILE", help="a file to draw the speed-ups in")
    parser.add_argument(
        "--saved", nargs="+", type=Path, metavar="FILE", help="run nothing: join earlier output"
    )
    parser.add_argument("--solver", help=argparse.SUPPRESS)
    return parser


def tabulate(parser, cases, columns, row_of):
    """Print the table that the command asks for, each `row_of(name)` as soon as it is measured."""
    request = parser.parse_args()
    if unknown := [name for name in request.cases if name not in cases]:
        parser.error(f"no case is named {', '.join(unknown)}; the cases are {', '.join(cases)}")
    names, rows = request.cases or list(cases), []
    if request.saved:
        try:
            saved = saved_rows(request.saved, columns)
        except OSError as error:
            parser.error(str(error))
        if missing := [name for name in names if name not in saved]:
            parser.error(f"the saved output lacks {', '.join(missing)}; name the cases you want")
        row_of = saved.get
    print_header(columns)
    for name in names:
        rows.append(row_of(name))
        print_row(rows[-1])
    print(f"\n{summary(rows, columns)}", flush=True)
    if request.chart and (ratios := speed_ups(rows, columns)):
        draw(ratios, request.chart)
