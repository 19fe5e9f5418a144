"""Runs other programs."""

import os
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("TAGLINE_SHARED", ROOT.parent / "shared"))
PATIENCE_SECONDS = 60

# What a command printed as JSON.
Report = dict[str, Any]
Process = subprocess.Popen[str]


class BenchError(Exception):
    """A measurement that failed, or whose result cannot be trusted."""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def run(*command: object) -> str:
    """Runs a command, and gives its standard output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise BenchError(f"{' '.join(words)} ended with status {done.returncode}:\n{done.stderr}")
    return done.stdout


def run_measured(*command: object) -> tuple[str, Cost]:
    """Also gives the whole process's time and peak resident memory."""
    # A direct child's peak would start from this process's own, so `time` stands between.
    with NamedTemporaryFile("r") as usage:
        began = time.perf_counter()
        output = run("/usr/bin/time", "-f", "%M", "-o", usage.name, *command)
        return output, Cost(time.perf_counter() - began, int(usage.read()) * 1024 / 1e6)


@contextmanager
def running(*command: object, output: int | IO[str] = subprocess.DEVNULL,
            log: int | IO[str] = subprocess.DEVNULL) -> Iterator[Process]:
    """A process in the background, which is killed if it outlasts the block."""
    with subprocess.Popen([str(word) for word in command], stdout=output, stderr=log, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(problem: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(problem)
        time.sleep(0.01)


def wait_for(what: str, path: Path, pattern: str) -> str:
    """The first group of a pattern, once it is in a file."""
    wait_until(f"{what} does not start", lambda: path.exists() and re.search(pattern, path.read_text()))
    return str(re.findall(pattern, path.read_text())[0])
