"""`tagline check`: the benchmarks of KATch, and loop freedom on the largest network of the Topology Zoo."""

import json
from pathlib import Path

from commands import SHARED, BenchError, run_measured
from tagline import Tagline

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
    report, cost = run_measured(tagline.binary, "check", check_file(name, scratch), "--json")
    results = json.loads(report)["results"]
    if not results or not all(result["holds"] for result in results):
        raise BenchError(f"{name}: expected checks that hold, and found {results}")
    figures = {"ms": cost.seconds * 1000, "peak MB": cost.megabytes}
    return figures | ({"KATch ms": COGENTCO[name][1] * 1000} if name in COGENTCO else {})
