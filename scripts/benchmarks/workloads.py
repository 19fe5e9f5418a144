"""Workloads: a policy, the same for the peers, captures, and the counts to expect. They are generated once."""

import gzip
import hashlib
import json
import random
import re
import runpy
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Network
from pathlib import Path
from tempfile import mkdtemp
from unittest.mock import patch

from commands import SHARED, BenchError, Report

GENERATOR = SHARED / "bench/workloads"
PCAP_HEADER_BYTES = 24
MANY_FLOWS = 100_000

# The workloads that are no ClassBench sets.
BUILT_IN = ["wire", "l2", "balancer", "routes"]


def classbench_sets() -> list[str]:
    return sorted(path.name for path in (SHARED / "data/classbench").glob("*_*"))


def is_classbench(name: str) -> bool:
    return name not in BUILT_IN


def classbench_file(name: str) -> Path:
    for path in Path(name), SHARED / "data/classbench" / name:
        if path.is_file():
            return path
    raise BenchError(f"{name} is no file, and none of {', '.join([*BUILT_IN, *classbench_sets()])}")


@dataclass(frozen=True)
class Workload:
    folder: Path

    @property
    def policy(self) -> Path:
        return self.folder / "policy.kat"

    @property
    def trace(self) -> Path:
        return self.folder / "trace.pcap"

    @property
    def captures(self) -> list[str]:
        """The arguments for `replay`. A network has a capture for each port, named after it."""
        return [f"{path.stem}={path}" for path in sorted(self.folder.glob("*@*.pcap"))] or [str(self.trace)]

    @property
    def rules(self) -> int:
        """The rows of the policy's `first`."""
        return self.policy.read_text().count(" -> ")

    @property
    def expected(self) -> Report:
        """The counts of one loop."""
        counts: Report = json.loads((self.folder / "expected.json").read_text())
        return counts

    def check(self, report: Report) -> None:
        """Refuses a replay whose counts are not those expected of its number of loops."""
        expected = repeated(self.expected, report["loops"])
        queries = {name: count["packets"] for name, count in report["queries"].items()}
        found = {"outputs": report["outputs"], "queries": queries, "dropped": report["dropped"]}
        if report["loops"] == 0 or found != expected:
            raise BenchError(f"{self.folder.name}: after {report['loops']} loops, expected {expected} and found {found}")


def repeated(once: Report, times: int) -> Report:
    counts = {key: {name: count * times for name, count in once.get(key, {}).items()} for key in ("outputs", "queries")}
    return {**counts, "dropped": once["dropped"] * times}


def sample(lines: list[str], share: float) -> list[str]:
    """A random share of the lines, in their order."""
    kept = random.Random(1).sample(range(len(lines)), max(1, round(len(lines) * share)))
    return [lines[index] for index in sorted(kept)]


def multiply(rules: list[str], copies: int) -> list[str]:
    """Copies of a ClassBench set, each moved to other addresses, so that each keeps the set's nesting and overlaps."""
    rng = random.Random(1)
    shifts = [(rng.getrandbits(32), rng.getrandbits(32)) for _ in range(copies)]

    def moved(prefix: str, shift: int) -> IPv4Network:
        network = IPv4Network(prefix, strict=False)
        return IPv4Network((int(network.network_address) ^ shift, network.prefixlen), strict=False)

    parts = (re.split(r"\s+", rule.removeprefix("@"), maxsplit=2) for rule in rules)
    return [f"@{moved(source, one)}\t{moved(destination, other)}\t{rest}"
            for source, destination, rest in parts for one, other in shifts]


def generate(name: str, flows: int, scale: float, folder: Path) -> None:
    """Runs the shared generator, on a rule set that is first made `scale` times as large."""
    main, source = runpy.run_path(str(GENERATOR))["main"], folder / "source"
    source.mkdir()
    if scale != 1 and name == "routes":
        # The generator takes no table as an argument, so it is shown another data folder.
        table = gzip.decompress(next((SHARED / "data/routes").glob("*.gz")).read_bytes()).decode().splitlines()
        (source / "routes").mkdir()
        (source / "routes/table.gz").write_bytes(gzip.compress("\n".join(sample(table, scale)).encode(), 1))
        main.__globals__["DATA"] = source
    elif scale != 1:
        rules, name = classbench_file(name).read_text().splitlines(), str(source / "rules")
        Path(name).write_text("\n".join(sample(rules, scale) if scale < 1 else multiply(rules, round(scale))))
    with patch.object(sys, "argv", [GENERATOR.name, name, str(folder), "--flows", str(flows)]):
        main()
    shutil.rmtree(source)


def lengthen(workload: Workload, times: int, folder: Path) -> None:
    longer, trace = Workload(folder), workload.trace.read_bytes()
    shutil.copy(workload.policy, longer.policy)
    with longer.trace.open("wb") as file:
        file.writelines([trace[:PCAP_HEADER_BYTES], *[trace[PCAP_HEADER_BYTES:]] * times])
    (folder / "expected.json").write_text(json.dumps(repeated(workload.expected, times)) + "\n")


@dataclass(frozen=True)
class Cache:
    """A folder of workloads. One is made anew when the shared generator or its ClassBench file changes."""

    folder: Path

    def made_by(self, key: str, write: Callable[[Path], None]) -> Workload:
        if not (self.folder / key).exists():
            print(f"generating {key}", file=sys.stderr)
            self.folder.mkdir(parents=True, exist_ok=True)
            # A workload gets its name only once it is whole.
            partial = Path(mkdtemp(prefix="partial-", dir=self.folder))
            try:
                write(partial)
                partial.rename(self.folder / key)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
        return Workload(self.folder / key)

    def workload(self, name: str, flows: int = MANY_FLOWS, scale: float = 1) -> Workload:
        sources = GENERATOR.read_bytes() + (classbench_file(name).read_bytes() if is_classbench(name) else b"")
        key = f"{Path(name).name}-x{scale}-{flows}-{hashlib.sha256(sources).hexdigest()[:8]}"
        return self.made_by(key, lambda folder: generate(name, flows, scale, folder))

    def longer(self, workload: Workload, times: int) -> Workload:
        """The same workload, with its trace written out several times."""
        return self.made_by(f"{workload.folder.name}-{times}-times", lambda folder: lengthen(workload, times, folder))
