"""Runs Tagline, its peers and the workload generator, one measurement at a time."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("TAGLINE_SHARED", ROOT.parent / "shared"))
PCAP_HEADER_BYTES = 24

Report = dict[str, Any]


class BenchError(Exception):
    """A measurement that failed, or whose result cannot be trusted."""


def run(*command: object) -> str:
    """Runs a command, and gives its standard output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise BenchError(f"{' '.join(words)} ended with status {done.returncode}:\n{done.stderr}")
    return done.stdout


def classbench_sets() -> list[str]:
    return sorted(path.name for path in (SHARED / "data/classbench").glob("*_*"))


@dataclass(frozen=True)
class Workload:
    """A folder with a policy, the same for the peers, a trace, and the counts to expect."""

    folder: Path

    @staticmethod
    def generate(name: str, flows: int, parent: Path) -> "Workload":
        folder = parent / f"{Path(name).name}-{flows}"
        run(sys.executable, SHARED / "bench/workloads", name, folder, "--flows", flows)
        return Workload(folder)

    @property
    def policy(self) -> Path:
        return self.folder / "policy.kat"

    @property
    def captures(self) -> list[str]:
        """The arguments for `replay`. A network has a capture for each port, named after it."""
        at_ports = [f"{path.stem}={path}" for path in sorted(self.folder.glob("*@*.pcap"))]
        return at_ports or [str(self.folder / "trace.pcap")]

    @property
    def expected(self) -> Report:
        """The counts of one loop."""
        counts: Report = json.loads((self.folder / "expected.json").read_text())
        return counts

    def check(self, report: Report) -> None:
        """Refuses a replay whose counts are not those expected of its number of loops."""
        once, loops = self.expected, report["loops"]
        expected = {key: {name: count * loops for name, count in once.get(key, {}).items()} for key in ("outputs", "queries")}
        queries = {name: count["packets"] for name, count in report["queries"].items()}
        wanted, found = (expected["outputs"], expected["queries"], once["dropped"] * loops), (report["outputs"], queries, report["dropped"])
        if loops == 0 or found != wanted:
            raise BenchError(f"{self.folder.name}: after {loops} loops, expected the outputs, queries and drops {wanted} and found {found}")


@dataclass(frozen=True)
class Tagline:
    binary: Path

    @staticmethod
    def build() -> "Tagline":
        cargo = ["cargo", "build", "--release", "--locked", "--features", "afxdp", "--message-format=json-render-diagnostics"]
        done = subprocess.run(cargo, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
        if done.returncode != 0:
            raise BenchError("the build failed")
        messages = [json.loads(line) for line in done.stdout.splitlines()]
        return Tagline(next(Path(message["executable"]) for message in messages if message.get("executable")))

    def replay(self, workload: Workload, *flags: object) -> Report:
        """The report of a replay, with its counts checked."""
        report: Report = json.loads(run(self.binary, "replay", workload.policy, *workload.captures, *flags, "--json"))
        workload.check(report)
        return report

    def mpps(self, workload: Workload, seconds: float, threads: int = 1) -> float:
        return float(self.replay(workload, "--seconds", seconds, "--threads", threads)["mpps"])

    def compile_cost(self, workload: Workload) -> tuple[float, float]:
        """The seconds and peak megabytes from source text to classifiers: a replay of no packets."""
        empty, usage = workload.folder / "empty.pcap", workload.folder / "usage"
        empty.write_bytes((workload.folder / "trace.pcap").read_bytes()[:PCAP_HEADER_BYTES])
        run("/usr/bin/time", "-f", "%e %M", "-o", usage, self.binary, "replay", workload.folder / "policy.kat", empty)
        seconds, kibibytes = usage.read_text().split()
        return float(seconds), int(kibibytes) * 1024 / 1e6

    def tables_cost(self, policy: Path, scratch: Path) -> tuple[float, float, int]:
        """The seconds and peak megabytes of `tagline compile`, and the number of rules."""
        usage, began = scratch / "usage", time.perf_counter()
        tables = run("/usr/bin/time", "-f", "%M", "-o", usage, self.binary, "compile", policy, "--format", "json")
        return time.perf_counter() - began, int(usage.read_text()) * 1024 / 1e6, int(json.loads(tables)["rules"])


def peer_rate(script: str, *arguments: object) -> float:
    """Each peer's script prints its best rate last, in millions a second."""
    rate = float(run(SHARED / "bench" / script, *arguments).split()[-1])
    if rate <= 0:
        raise BenchError(f"{script} measured nothing")
    return rate


def ovs_dpdk_mpps(workload: Workload, seconds: int) -> float:
    return peer_rate("ovs-dpdk", workload.folder, seconds)


def dpdk_acl_mpps(workload: Workload) -> float:
    return peer_rate("dpdk-acl", workload.folder)
