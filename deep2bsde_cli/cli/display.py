"""Printing: rich tables in a terminal, and plain lines in a pipe or a log. Users' text is never markup."""

import logging
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

if TYPE_CHECKING:
    from deep2bsde_cli.report.build import Report
    from deep2bsde_cli.report.table import Table

log = logging.getLogger("d2bsde")


def say(line: str) -> None:
    log.info(line)
    sys.stdout.write(line + "\n")  # one write, so that parallel jobs do not break each other's lines


def show_table(table: "Table", left_aligned: tuple[int, ...] = ()) -> None:
    print()
    if sys.stdout.isatty():
        grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for place, column in enumerate(table.columns):
            grid.add_column(Text(column), justify="left" if place in left_aligned else "right", overflow="fold")
        for row in table.rows:
            grid.add_row(*map(Text, row))
        Console().print(Text(table.title, style="bold"), grid)
    else:
        say(table.title)
        widths = [max(map(len, cells)) for cells in zip(table.columns, *table.rows)]
        for row in (table.columns, *table.rows):
            cells = [
                cell.ljust(width) if place in left_aligned else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths))
            ]
            say("  ".join(cells).rstrip())
    for note in table.notes:
        say(note)


def show_report(report: "Report") -> None:
    for table in report.tables:
        show_table(table)
    print()
    for line in report.lines:
        say(line)
    say(f"Results: {report.directory}")


def show_way_on(directory: Path, python_file: str | None = None) -> None:
    command = ["d2bsde", "resume", str(directory), *(["--equation", python_file] if python_file else [])]
    say(f"Interrupted. Nothing is lost. To go on: {shlex.join(command)}")
