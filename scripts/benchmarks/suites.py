"""The benchmarks. Each says what one round measures on one workload; add one to SUITES to have it run."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from checks import check_cost, check_names
from hops import NETWORKS, survey, write_network
from live import Switch, forward, open_vswitch, tagline_switch, wire_pass
from networks import network_names, network_policy
from openflow import RULES, install_seconds
from peers import dpdk_acl_cost, dpdk_acl_mpps, ovs_dpdk_mpps
from results import Rows
from stateful import CASES, Rig
from tagline import Tagline
from workloads import BUILT_IN, MANY_FLOWS, Cache, classbench_sets, is_classbench

# So few that they all stay in Open vSwitch's caches, which is its best case.
FEW_FLOWS = 1_000
# The time that Open vSwitch gets to cache each flow, before each of its measurements.
OVS_SECONDS_PER_FLOW = 20e-6
# A frame of 64 bytes takes 84 on the wire, with its preamble and gap.
MPPS_PER_GIGABIT = 1000 / (84 * 8)


@dataclass(frozen=True)
class Bench:
    """What every benchmark works with."""

    tagline: Tagline
    seconds: float
    cache: Cache
    scratch: Path
    sweeps_peers: bool


def rate(bench: Bench, name: str) -> Rows:
    """Mpps on one core: Tagline at 100,000 flows, and Open vSwitch at 1,000"""
    many, few = bench.cache.workload(name), bench.cache.workload(name, FEW_FLOWS)
    ovs = ovs_dpdk_mpps(few, bench.seconds)
    ours = bench.tagline.mpps(many, bench.seconds)
    return {name: {"Tagline": ours, "OVS-DPDK": ovs, "ratio": ours / ovs}}


def acl(bench: Bench, name: str) -> Rows:
    """Millions a second on one core, at 100,000 flows: Tagline's whole pipeline, and rte_acl's bare look-ups"""
    workload = bench.cache.workload(name)
    theirs = dpdk_acl_mpps(workload)
    ours = bench.tagline.mpps(workload, bench.seconds)
    return {name: {"Tagline": ours, "rte_acl": theirs, "ratio": ours / theirs}}


def build(bench: Bench, name: str) -> Rows:
    """From source text to classifiers: Tagline's whole process, and rte_acl without DPDK's start"""
    workload = bench.cache.workload(name)
    theirs, ours = dpdk_acl_cost(workload, bench.scratch), bench.tagline.compile_cost(workload)
    times = {"Tagline s": ours.seconds, "rte_acl s": theirs.seconds, "time ratio": ours.seconds / theirs.seconds}
    sizes = {"Tagline MB": ours.megabytes, "rte_acl MB": theirs.megabytes}
    # A tiny set may take no more than DPDK's start does.
    return {name: times | sizes | {"memory ratio": ours.megabytes / max(theirs.megabytes, 1)}}


def hops(bench: Bench, name: str) -> Rows:
    """`route` with a temporal query: millions of switch visits a second, against the Mpps of `l2`"""
    network = bench.cache.made_by(f"hops-{name}", partial(write_network, name, MANY_FLOWS))
    visits, tagged = survey(bench.tagline, network)
    l2 = bench.tagline.mpps(bench.cache.workload("l2"), bench.seconds)
    ours = bench.tagline.mpps(network, bench.seconds) * visits
    return {name: {"hops a packet": visits, "tagged share": tagged, "hops": ours, "l2": l2, "ratio": ours / l2}}


def threads(bench: Bench, name: str) -> Rows:
    """Mpps on two cores: one process of two threads, and two processes of one"""
    workload = bench.cache.workload(name)
    together = bench.tagline.mpps(workload, bench.seconds, threads=2)
    with ThreadPoolExecutor(2) as pool:
        apart = sum(pool.map(lambda _: bench.tagline.mpps(workload, bench.seconds), range(2)))
    return {name: {"two threads": together, "two processes": apart, "ratio": together / apart}}


def live(bench: Bench, name: str) -> Rows:
    """AF_XDP between veth pairs: the rate at the far end, and the switch's CPU time for each packet"""
    switches: dict[str, Switch] = {
        "wire pass": wire_pass,
        "Tagline --busy-poll": partial(tagline_switch, bench.tagline, ["--busy-poll"]),
        "Tagline": partial(tagline_switch, bench.tagline, []),
        "Open vSwitch": open_vswitch,
    }
    workload = bench.cache.workload(name)
    found = {title: forward(switch, workload, bench.seconds, bench.scratch) for title, switch in switches.items()}
    return {f"{name}, {title}": {"Mpps": one.mpps, "CPU ns": one.cpu_nanoseconds,
                                 "of wire pass": one.mpps / found["wire pass"].mpps,
                                 "of Open vSwitch": one.mpps / found["Open vSwitch"].mpps}
            for title, one in found.items()}


def more_rules(bench: Bench, name: str) -> Rows:
    """From source text to classifiers, with ten times the rules"""
    scales = (1, 10) if is_classbench(name) else (0.1, 1)
    workloads = [bench.cache.workload(name, FEW_FLOWS, scale) for scale in scales]
    for workload in workloads:
        bench.tagline.check_once(workload)
    small, large = map(bench.tagline.compile_cost, workloads)
    rules = {"rules": workloads[0].rules, "more rules": workloads[1].rules}
    times = {"s": small.seconds, "then s": large.seconds, "time growth": large.seconds / small.seconds}
    sizes = {"MB": small.megabytes, "then MB": large.megabytes, "memory growth": large.megabytes / small.megabytes}
    return {name: {**rules, **times, **sizes}}


def longer_capture(bench: Bench, name: str) -> Rows:
    """Peak MB beside the mapped file, in replays of one million and of ten million frames"""
    workloads = [bench.cache.longer(bench.cache.workload(name), times) for times in (10, 100)]
    short, long = (bench.tagline.anonymous_megabytes(workload, bench.seconds) for workload in workloads)
    return {name: {"one million": short, "ten million": long, "growth": long / short}}


def latency(bench: Bench, name: str) -> Rows:
    """Microseconds in the engine, and an estimate of the cores for line rate at minimum frame size, without a card"""
    report = bench.tagline.replay(bench.cache.workload(name), "--seconds", bench.seconds)
    times = {key: report["latency_ns"][key] / 1000 for key in ("p50", "p90", "p99", "p99.9", "max")}
    cores = {f"cores for {speed} Gb/s": speed * MPPS_PER_GIGABIT / report["mpps"] for speed in (10, 100)}
    return {name: {"Mpps": report["mpps"], **times, **cores}}


def flows(bench: Bench, name: str) -> Rows:
    """Mpps on one core, against the number of flows"""
    rows: Rows = {}
    for count in 100, 1_000, 10_000, MANY_FLOWS:
        workload = bench.cache.workload(name, count)
        row = rows[f"{name}, {count} flows"] = {"flows": count, "Tagline": bench.tagline.mpps(workload, bench.seconds)}
        if bench.sweeps_peers:
            row["OVS-DPDK"] = ovs_dpdk_mpps(workload, max(bench.seconds, count * OVS_SECONDS_PER_FLOW))
    return rows


def rules(bench: Bench, name: str) -> Rows:
    """Millions a second on one core at 100,000 flows, against the number of rules"""
    rows: Rows = {}
    for scale in (0.01, 0.1, 1, 10) if is_classbench(name) else (0.001, 0.01, 0.1, 1):
        workload = bench.cache.workload(name, scale=scale)
        row = rows[f"{name}, x{scale}"] = {"rules": workload.rules, "Tagline": bench.tagline.mpps(workload, bench.seconds)}
        # Ten times a set can take rte_acl more than the memory that its script gives it.
        if bench.sweeps_peers and is_classbench(name) and scale <= 1:
            row["rte_acl"] = dpdk_acl_mpps(workload)
    return rows


def compiling(bench: Bench, name: str) -> Rows:
    """From source text to classifiers"""
    cost = bench.tagline.compile_cost(bench.cache.workload(name))
    return {name: {"seconds": cost.seconds, "peak MB": cost.megabytes}}


def networks(bench: Bench, name: str) -> Rows:
    """From a whole network's policy to its tables, as JSON"""
    cost, count = bench.tagline.tables_cost(network_policy(name, bench.scratch))
    return {name: {"seconds": cost.seconds, "peak MB": cost.megabytes, "rules": count}}


def install(bench: Bench, name: str) -> Rows:
    """Seconds to fill Open vSwitch: `tagline control` from source text, and `ovs-ofctl add-flows` from flows"""
    ours, theirs = install_seconds(bench.tagline, bench.scratch)
    return {name: {"Tagline": ours, "ovs-ofctl": theirs, "ratio": ours / theirs}}


def state(bench: Bench, name: str) -> Rows:
    """Stateful policies in replay. The baseline is `l2`, or for a quota the same policy without it"""
    return {name: CASES[name](Rig(bench.tagline, bench.seconds, bench.scratch, bench.cache.workload))}


def checks(bench: Bench, name: str) -> Rows:
    """`tagline check`, the whole process. KATch's times are the published ones, from another machine"""
    return {name: check_cost(bench.tagline, name, bench.scratch)}


@dataclass(frozen=True)
class Suite:
    measure: Callable[[Bench, str], Rows]
    defaults: list[str]
    # Which of the workloads on the command line it runs. None if it has only its own.
    takes: Callable[[str], bool] | None = None
    needs_root: bool = False

    def workloads(self, chosen: list[str]) -> list[str]:
        return list(filter(self.takes, chosen)) if chosen and self.takes else self.defaults


def anything(_name: str) -> bool:
    return True


def can_be_scaled(name: str) -> bool:
    return name == "routes" or is_classbench(name)


ALL = [*BUILT_IN, *classbench_sets()]
LARGE_SETS = [name for name in classbench_sets() if name.endswith("_10k")]
SCALED = ["acl1_10k", "fw1_10k", "routes"]

SUITES = {
    "rate": Suite(rate, ALL, anything, needs_root=True),
    "acl": Suite(acl, classbench_sets(), is_classbench, needs_root=True),
    "build": Suite(build, LARGE_SETS, is_classbench, needs_root=True),
    "hops": Suite(hops, NETWORKS),
    "threads": Suite(threads, ALL, anything),
    "live": Suite(live, ["acl1_10k"], anything, needs_root=True),
    "more-rules": Suite(more_rules, SCALED, can_be_scaled),
    "longer-capture": Suite(longer_capture, ["wire"]),
    "latency": Suite(latency, [*BUILT_IN, *LARGE_SETS], anything),
    "flows": Suite(flows, ["l2", "acl1_10k"], anything),
    "rules": Suite(rules, SCALED, can_be_scaled),
    "compile": Suite(compiling, ALL, anything),
    "networks": Suite(networks, network_names()),
    "install": Suite(install, [f"{RULES} rules"]),
    "state": Suite(state, list(CASES)),
    "checks": Suite(checks, check_names()),
}
