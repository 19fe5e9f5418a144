"""The benchmarks. Each says what one round measures on one workload; add one to SUITES to have it run."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from checks import check_cost
from hops import survey, write_network
from networks import network_policy
from openflow import install_seconds
from stateful import CASES, Rig
from tools import Tagline, Workload, dpdk_acl_mpps, ovs_dpdk_mpps

MANY_FLOWS = 100_000
# So few that they all stay in Open vSwitch's caches, which is its best case.
FEW_FLOWS = 1_000

# A round's figures, by column heading.
Round = dict[str, float]


@dataclass
class Bench:
    """What every benchmark works with."""

    tagline: Tagline
    seconds: int
    scratch: Path
    generated: dict[tuple[str, int], Workload] = field(default_factory=dict)

    def workload(self, name: str, flows: int = MANY_FLOWS) -> Workload:
        if (name, flows) not in self.generated:
            self.generated[name, flows] = Workload.generate(name, flows, self.scratch)
        return self.generated[name, flows]


def rate(bench: Bench, name: str) -> Round:
    """Mpps on one core: Tagline at 100,000 flows, and Open vSwitch at 1,000"""
    many, few = bench.workload(name), bench.workload(name, FEW_FLOWS)
    ovs = ovs_dpdk_mpps(few, bench.seconds)
    ours = bench.tagline.mpps(many, bench.seconds)
    return {"Tagline": ours, "OVS-DPDK": ovs, "ratio": ours / ovs}


def acl(bench: Bench, name: str) -> Round:
    """Millions a second on one core, at 100,000 flows: Tagline's whole pipeline, and rte_acl's bare look-ups"""
    workload = bench.workload(name)
    theirs = dpdk_acl_mpps(workload)
    ours = bench.tagline.mpps(workload, bench.seconds)
    return {"Tagline": ours, "rte_acl": theirs, "ratio": ours / theirs}


def hops(bench: Bench, name: str) -> Round:
    """`route` with a temporal query: millions of switch visits a second, against the Mpps of `l2`"""
    network = Workload(bench.scratch / f"hop-{name}")
    if not network.folder.exists():
        network.folder.mkdir()
        write_network(name, MANY_FLOWS, network.folder)
    visits, tagged = survey(bench.tagline, network)
    l2 = bench.tagline.mpps(bench.workload("l2"), bench.seconds)
    ours = bench.tagline.mpps(network, bench.seconds) * visits
    return {"hops a packet": visits, "tagged share": tagged, "hops": ours, "l2": l2, "ratio": ours / l2}


def compiling(bench: Bench, name: str) -> Round:
    """From source text to classifiers"""
    seconds, megabytes = bench.tagline.compile_cost(bench.workload(name))
    return {"seconds": seconds, "peak MB": megabytes}


def networks(bench: Bench, name: str) -> Round:
    """From a whole network's policy to its tables, as JSON"""
    seconds, megabytes, rules = bench.tagline.tables_cost(network_policy(name, bench.scratch), bench.scratch)
    return {"seconds": seconds, "peak MB": megabytes, "rules": rules}


def threads(bench: Bench, name: str) -> Round:
    """Mpps on two cores: one process of two threads, and two processes of one"""
    workload = bench.workload(name)
    together = bench.tagline.mpps(workload, bench.seconds, threads=2)
    with ThreadPoolExecutor(2) as pool:
        apart = sum(pool.map(lambda _: bench.tagline.mpps(workload, bench.seconds), range(2)))
    return {"two threads": together, "two processes": apart, "ratio": together / apart}


def install(bench: Bench, _name: str) -> Round:
    """Seconds to fill Open vSwitch: `tagline control` from source text, and `ovs-ofctl add-flows` from flows"""
    ours, theirs = install_seconds(bench.tagline, bench.scratch)
    return {"Tagline": ours, "ovs-ofctl": theirs, "ratio": ours / theirs}


def state(bench: Bench, name: str) -> Round:
    """Stateful policies in replay. The baseline is `l2`, or for a quota the same policy without it"""
    return CASES[name](Rig(bench.tagline, bench.seconds, bench.scratch, bench.workload))


def checks(bench: Bench, name: str) -> Round:
    """`tagline check`, the whole process. KATch's times are the published ones, from another machine"""
    return check_cost(bench.tagline, name, bench.scratch)


SUITES: dict[str, Callable[[Bench, str], Round]] = {
    "rate": rate,
    "acl": acl,
    "checks": checks,
    "compile": compiling,
    "hops": hops,
    "install": install,
    "networks": networks,
    "state": state,
    "threads": threads,
}
