"""Measures Tagline and its peers in turn, round after round, and prints each figure's median.

Rates swing from run to run, so a ratio is taken within each round. Every replay's counts are checked.
"""

import argparse
import json
import os
import platform
import re
import statistics
import sys
import tempfile
from pathlib import Path

from checks import check_names
from hops import NETWORKS
from networks import network_names
from openflow import RULES
from stateful import CASES
from suites import SUITES, Bench, Round
from tools import ROOT, SHARED, BenchError, Tagline, classbench_sets

RESULTS_VERSION = 1

# The workloads that are no ClassBench sets.
BUILT_IN = ["wire", "l2", "balancer", "routes"]

# The rounds of one benchmark, by workload.
Rounds = dict[str, list[Round]]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD",
                        help="wire, l2, balancer, routes, or a ClassBench set's name or path (default: all)")
    parser.add_argument("--only", action="append", choices=SUITES, help="run this benchmark; may be repeated")
    parser.add_argument("--rounds", type=positive, default=5, help="rounds per workload (default: 5)")
    parser.add_argument("--seconds", type=positive, default=2, help="length of a measurement (default: 2)")
    parser.add_argument("--tagline", type=Path, metavar="BINARY", help="measure this instead of a fresh build")
    parser.add_argument("--results", type=Path, metavar="FILE", default=ROOT / "target/bench/results.json",
                        help="where every round's figures go (default: target/bench/results.json)")
    arguments = parser.parse_args()
    if not (SHARED / "bench").is_dir():
        parser.error(f"the workloads and the peers' scripts are not in {SHARED}; set TAGLINE_SHARED")
    arguments.only = arguments.only or list(SUITES)
    if {"rate", "acl"} & set(arguments.only) and os.geteuid() != 0:
        parser.error("the peers need root; without it, use --only compile --only threads")
    arguments.workloads = arguments.workloads or [*BUILT_IN, *classbench_sets()]
    return arguments


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores"


def table(results: Rounds) -> str:
    """The medians, in Markdown."""
    columns = list(dict.fromkeys(column for rounds in results.values() for column in rounds[0]))
    rows = [["workload", *columns], ["---", *["---:"] * len(columns)]]
    for name, rounds in results.items():
        medians = {column: f"{statistics.median(one[column] for one in rounds):.2f}" for column in rounds[0]}
        rows.append([name, *(medians.get(column, "") for column in columns)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def workloads_of(suite: str, chosen: list[str]) -> list[str]:
    """Some benchmarks have workloads of their own, or take only one kind."""
    if suite == "acl":
        return [name for name in chosen if name not in BUILT_IN]
    if suite == "networks":
        return list(network_names())
    if suite == "hops":
        return NETWORKS
    if suite == "checks":
        return check_names()
    if suite == "state":
        return list(CASES)
    return [f"{RULES} rules"] if suite == "install" else chosen


def main() -> None:
    arguments = parse_arguments()
    tagline = Tagline(arguments.tagline.resolve()) if arguments.tagline else Tagline.build()
    arguments.results.parent.mkdir(parents=True, exist_ok=True)
    results: dict[str, Rounds] = {}
    saved = {"version": RESULTS_VERSION, "machine": machine(), "seconds": arguments.seconds, "results": results}
    print(f"{machine()}; medians of {arguments.rounds} round(s)")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(tagline, arguments.seconds, Path(scratch))
        for suite in arguments.only:
            for name in workloads_of(suite, arguments.workloads):
                for number in range(1, arguments.rounds + 1):
                    figures = SUITES[suite](bench, name)
                    shown = ", ".join(f"{column} {value:.2f}" for column, value in figures.items())
                    print(f"{suite}, {name}, round {number}: {shown}", file=sys.stderr)
                    results.setdefault(suite, {}).setdefault(name, []).append(figures)
                    # A full run is long, so keep what there is in case it is stopped.
                    arguments.results.write_text(json.dumps(saved, indent=2) + "\n")
            if suite in results:
                print(f"\n{SUITES[suite].__doc__}:\n\n{table(results[suite])}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"scripts/bench: {error}")
