"""`tagline check`: the benchmarks of KATch, and loop freedom on the largest network of the Topology Zoo."""

import json
import time
from pathlib import Path

from tools import SHARED, BenchError, Tagline, run

NKPL = SHARED / "data/nkpl"
LOOPFREE = "Kdl loopfree"

# Each Cogentco file, with the seconds that the KATch paper reports for it.
COGENTCO = {
    "Cogentco reachability": ("fig10/Cogentco_reachability.nkpl", 0.53),
    "Cogentco slicing": ("fig10/Cogentco-slicing.nkpl", 1.38),
    "Cogentco all pairs": ("fig09/linear-reachability/Cogentco.nkpl", 0.98),
}


def combinatorial() -> dict[str, Path]:
    return {path.stem: path for path in sorted((NKPL / "fig11").glob("*/*.nkpl"))}


def check_names() -> list[str]:
    return [*COGENTCO, *combinatorial(), LOOPFREE]


def check_file(name: str, scratch: Path) -> Path:
    if name == LOOPFREE:
        graph, policy = SHARED / "data/zoo/Kdl.graphml", scratch / "loopfree.kat"
        policy.write_text(f'topology "{graph.resolve()}"\npolicy route\ncheck loopfree\n')
        return policy
    return NKPL / COGENTCO[name][0] if name in COGENTCO else combinatorial()[name]


def check_cost(tagline: Tagline, name: str, scratch: Path) -> dict[str, float]:
    """The whole process, all of whose checks must hold."""
    file, usage = check_file(name, scratch), scratch / "usage"
    began = time.perf_counter()
    report = run("/usr/bin/time", "-f", "%M", "-o", usage, tagline.binary, "check", file, "--json")
    seconds, results = time.perf_counter() - began, json.loads(report)["results"]
    if not results or not all(result["holds"] for result in results):
        raise BenchError(f"{name}: expected checks that hold, and found {results}")
    figures = {"ms": seconds * 1000, "peak MB": int(usage.read_text()) * 1024 / 1e6}
    return figures | ({"KATch ms": COGENTCO[name][1] * 1000} if name in COGENTCO else {})
