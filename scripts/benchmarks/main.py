"""Measures Tagline and its peers in turn, round after round, and prints each figure's median.

Rates swing from run to run, so a ratio is taken within each round. Every replay's counts are checked.
"""

import argparse
import hashlib
import math
import os
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

from commands import ROOT, SHARED, BenchError
from results import Results, Rows, shown, this_machine
from suites import SUITES, Bench
from tagline import Tagline
from workloads import Cache, classbench_file, is_classbench


def whole_number(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def duration(text: str) -> float:
    if not 0.1 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError("it must be 0.1 or more")
    return float(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD",
                        help="wire, l2, balancer, routes, or a ClassBench set's name or path (default: each benchmark's own)")
    parser.add_argument("--only", action="append", choices=SUITES, help="run this benchmark; may be repeated")
    parser.add_argument("--rounds", type=whole_number, default=5, help="rounds per workload (default: 5)")
    parser.add_argument("--seconds", type=duration, default=2, help="length of a measurement (default: 2)")
    parser.add_argument("--sweep-alone", action="store_true", help="leave the peers out of `flows` and `rules`")
    parser.add_argument("--tagline", type=Path, metavar="BINARY", help="measure this instead of a fresh build")
    parser.add_argument("--cache", type=Path, metavar="DIR", default=ROOT / "target/bench/workloads",
                        help="where generated workloads are kept (default: target/bench/workloads)")
    parser.add_argument("--results", type=Path, metavar="FILE", default=ROOT / "target/bench/results.json",
                        help="the file that every round's figures are added to (default: target/bench/results.json)")
    parser.add_argument("--report", action="store_true", help="measure nothing, and print the results file's tables")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw the results file's plots in this folder")
    arguments = parser.parse_args()
    arguments.only = arguments.only or list(SUITES)
    if arguments.report:
        return arguments
    if not (SHARED / "bench").is_dir():
        parser.error(f"the workloads and the peers' scripts are not in {SHARED}; set TAGLINE_SHARED")
    if os.geteuid() != 0 and (refused := [suite for suite in arguments.only if SUITES[suite].needs_root]):
        parser.error(f"root is needed for {', '.join(refused)}; choose others with --only")
    for name in filter(is_classbench, arguments.workloads):
        classbench_file(name)
    if not any(SUITES[suite].workloads(arguments.workloads) for suite in arguments.only):
        parser.error("these benchmarks take none of these workloads")
    return arguments


def print_table(results: Results, suite: str) -> None:
    if suite in results.rounds:
        print(f"\n{SUITES[suite].measure.__doc__}:\n\n{results.table(suite)}", flush=True)


def measure(arguments: argparse.Namespace, results: Results) -> None:
    if results.machine != this_machine():
        raise BenchError(f"{results.path} is from another machine ({results.machine}); name a new file with --results")
    tagline = Tagline(arguments.tagline.resolve()) if arguments.tagline else Tagline.build()
    huge_pages = re.findall(r"HugePages_Free:\s*(\d+)", Path("/proc/meminfo").read_text())
    settings = {"seconds": arguments.seconds, "free huge pages": sum(map(int, huge_pages)),
                "tagline sha256": hashlib.sha256(tagline.binary.read_bytes()).hexdigest()}
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(tagline, arguments.seconds, Cache(arguments.cache.resolve()), Path(scratch), not arguments.sweep_alone)
        for suite in arguments.only:
            for name in SUITES[suite].workloads(arguments.workloads):
                rounds: list[Rows] = []
                for number in range(1, arguments.rounds + 1):
                    began = time.monotonic()
                    rounds.append(SUITES[suite].measure(bench, name))
                    for row, figures in rounds[-1].items():
                        line = ", ".join(f"{column} {shown(value)}" for column, value in figures.items())
                        print(f"{suite}, {row}, round {number} ({time.monotonic() - began:.0f} s): {line}", file=sys.stderr)
                    # A full run is long, so keep what there is in case it is stopped.
                    results.record(suite, rounds, settings)
            print_table(results, suite)


def main() -> None:
    arguments = parse_arguments()
    is_new = not arguments.report and not arguments.results.exists()
    results = Results(arguments.results) if is_new else Results.load(arguments.results)
    print(f"{results.machine}; medians")
    if arguments.report:
        for suite in arguments.only:
            print_table(results, suite)
    else:
        measure(arguments, results)
    if arguments.plots:
        # Only plots need matplotlib.
        from plots import draw_plots
        draw_plots(results, arguments.plots)


if __name__ == "__main__":
    # Either signal unwinds, which ends the switches and senders that are running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (BenchError, OSError) as error:
        sys.exit(f"scripts/bench: {error}")
    except KeyboardInterrupt:
        sys.exit("scripts/bench: stopped; the finished rounds are saved")
