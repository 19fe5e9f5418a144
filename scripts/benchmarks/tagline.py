"""Runs Tagline, one measurement at a time."""

import json
import re
import subprocess
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryFile

from commands import ROOT, BenchError, Cost, Report, run, run_measured, running
from workloads import PCAP_HEADER_BYTES, Workload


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

    @cache
    def check_once(self, workload: Workload) -> None:
        self.replay(workload)

    def mpps(self, workload: Workload, seconds: float, threads: int = 1) -> float:
        return float(self.replay(workload, "--seconds", seconds, "--threads", threads)["mpps"])

    def anonymous_megabytes(self, workload: Workload, seconds: float) -> float:
        """The most resident memory that no file backs, sampled all through a replay."""
        command, kibibytes = (self.binary, "replay", workload.policy, workload.trace, "--seconds", seconds, "--json"), 0
        with TemporaryFile("w+") as output, running(*command, output=output) as replay:
            while replay.poll() is None:
                sizes = re.findall(r"Rss(?:Anon|Shmem):\s*(\d+)", Path(f"/proc/{replay.pid}/status").read_text())
                kibibytes = max(kibibytes, sum(map(int, sizes)))
                time.sleep(0.002)
            if replay.returncode != 0:
                raise BenchError(f"the replay of {workload.folder} ended with status {replay.returncode}")
            output.seek(0)
            workload.check(json.load(output))
        return kibibytes * 1024 / 1e6

    def compile_cost(self, workload: Workload) -> Cost:
        """From source text to classifiers: a replay of no packets."""
        with workload.trace.open("rb") as trace, NamedTemporaryFile(buffering=0) as empty:
            empty.write(trace.read(PCAP_HEADER_BYTES))
            return run_measured(self.binary, "replay", workload.policy, empty.name)[1]

    def tables_cost(self, policy: Path) -> tuple[Cost, int]:
        """The cost of `tagline compile`, and the number of rules."""
        tables, cost = run_measured(self.binary, "compile", policy, "--format", "json")
        return cost, int(json.loads(tables)["rules"])
