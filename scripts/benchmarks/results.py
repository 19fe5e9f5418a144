"""The file that holds every round's figures, and tables of their medians."""

import json
import os
import platform
import re
import statistics
from dataclasses import dataclass, field
from pathlib import Path

from commands import BenchError, Report

VERSION = 1

# A round's figures, by column heading.
Figures = dict[str, float]
# The figures of one or more rows of a table.
Rows = dict[str, Figures]


def this_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores"


def shown(value: float) -> str:
    """About three significant digits."""
    if value >= 100 or isinstance(value, int):
        return f"{value:,.0f}"
    return f"{value:.{1 if value >= 10 else 2 if value >= 0.1 else 3}f}"


@dataclass
class Results:
    path: Path
    machine: str = field(default_factory=this_machine)
    # By benchmark and then by row: the rounds, and the settings that they were measured with.
    rounds: dict[str, dict[str, list[Figures]]] = field(default_factory=dict)
    settings: dict[str, dict[str, Report]] = field(default_factory=dict)

    @staticmethod
    def load(path: Path) -> "Results":
        try:
            saved = json.loads(path.read_text())
            if saved["version"] != VERSION:
                raise BenchError(f"{path} has version {saved['version']}, and this script reads {VERSION}")
            return Results(path, saved["machine"], saved["results"], saved.get("settings", {}))
        except (ValueError, KeyError, TypeError) as error:
            raise BenchError(f"{path} is no results file: {error!r}") from error

    def record(self, suite: str, rounds: list[Rows], settings: Report) -> None:
        """Saves these rounds in place of any earlier ones of the same rows."""
        for row in rounds[0]:
            self.rounds.setdefault(suite, {})[row] = [one[row] for one in rounds]
            self.settings.setdefault(suite, {})[row] = settings
        saved = {"version": VERSION, "machine": self.machine, "seconds": settings["seconds"],
                 "results": self.rounds, "settings": self.settings}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        partial = self.path.with_name(f"{self.path.name}.partial")
        partial.write_text(json.dumps(saved, indent=2) + "\n")
        partial.replace(self.path)

    def medians(self, suite: str) -> Rows:
        return {row: {column: median([one[column] for one in rounds]) for column in rounds[0]}
                for row, rounds in self.rounds.get(suite, {}).items()}

    def table(self, suite: str) -> str:
        """The medians, in Markdown."""
        medians = self.medians(suite)
        columns = list(dict.fromkeys(column for figures in medians.values() for column in figures))
        rows = [["workload", *columns, "rounds"], ["---", *["---:"] * (len(columns) + 1)]]
        for row, figures in medians.items():
            cells = [shown(figures[column]) if column in figures else "" for column in columns]
            rows.append([row, *cells, str(len(self.rounds[suite][row]))])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def median(values: list[float]) -> float:
    """A count that is the same in every round stays a whole number."""
    return values[0] if len(set(values)) == 1 else statistics.median(values)
