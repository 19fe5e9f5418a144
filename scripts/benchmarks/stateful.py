"""Stateful policies in `replay`: a firewall, a learning switch, quotas and a balancer."""

import json
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

from commands import BenchError, Report, run_measured
from frames import udp, write_capture
from results import Figures
from tagline import Tagline
from workloads import Workload

ESTABLISHED = 100_000
LEARNED = 1_000_000
HOSTS = 4096
INSIDE = 0x0A000001

FIREWALL = "port = 1; port := 2 + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1"
LEARNING = "if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else port := 9"
ROUND_ROBIN = """switch var turn = 0
policy first { turn = 0 -> turn := 1; port := 2, turn = 1 -> turn := 2; port := 3, true -> turn := 0; port := 4, }"""

# For each workload that is put behind a quota, a condition on the packets that count: all, and a random half.
COUNTED = {"wire": "port = 1", "l2": "ethDst = 00:00:00:00:00:01/00:00:00:00:00:01"}


def expect(report: Report, **wanted: object) -> None:
    found = {key: report[key] for key in wanted}
    if found != wanted:
        raise BenchError(f"expected {wanted} and found {found}")


@dataclass(frozen=True)
class Rig:
    tagline: Tagline
    seconds: float
    scratch: Path
    workload: Callable[[str], Workload]

    def replay(self, policy: str, *arguments: object) -> Report:
        """The report, with the process's peak megabytes."""
        source = self.scratch / "stateful.kat"
        source.write_text(policy)
        report, cost = run_measured(self.tagline.binary, "replay", source, *arguments, "--json")
        return {**json.loads(report), "peak MB": cost.megabytes}

    def both_ways(self, name: str, make: Callable[[random.Random], tuple[list[bytes], list[bytes]]]) -> list[str]:
        """The arguments for frames at ports 1 and 2, mixed at random. Their captures are made once."""
        paths = [self.scratch / f"{name}-{port}.pcap" for port in (1, 2)]
        if not paths[1].exists():
            rng = random.Random(1)
            sides = make(rng)
            times = rng.sample(range(len(sides[0]) + len(sides[1])), len(sides[0]) + len(sides[1]))
            for path, own, frames in zip(paths, (times[: len(sides[0])], times[len(sides[0]) :]), sides):
                write_capture(path, zip(sorted(own), frames))
        return [f"{port}={path}" for port, path in enumerate(paths, 1)]

    def against_l2(self, mpps: float) -> Figures:
        l2 = self.tagline.mpps(self.workload("l2"), self.seconds)
        return {"Mpps": mpps, "baseline": l2, "ratio": mpps / l2}

    def established(self, policy: str, captures: list[str], each_way: int, facts: int) -> Figures:
        """The rate once one pass over the captures has been learned, against `l2`."""
        state = self.scratch / "state"
        state.unlink(missing_ok=True)
        self.replay(policy, *captures, "--state", state)
        report = self.replay(policy, *captures, "--state", state, "--seconds", self.seconds)
        packets = each_way * report["loops"]
        expect(report, outputs={"1@1": packets, "1@2": packets}, to_controller=0, facts=facts)
        return self.against_l2(report["mpps"])


def firewall(rig: Rig) -> Figures:
    def calls_and_answers(rng: random.Random) -> tuple[list[bytes], list[bytes]]:
        called = rng.sample(range(1 << 32), ESTABLISHED)
        return [udp(INSIDE, to) for to in called], [udp(by, INSIDE) for by in rng.sample(called, len(called))]

    return rig.established(FIREWALL, rig.both_ways("firewall", calls_and_answers), ESTABLISHED, ESTABLISHED)


def learning_switch(rig: Rig) -> Figures:
    def across(rng: random.Random) -> tuple[list[bytes], list[bytes]]:
        pairs = [(2 * (index % (HOSTS // 2)), 2 * rng.randrange(HOSTS // 2)) for index in range(ESTABLISHED // 2)]
        return [udp(1, 2, a, b + 1) for a, b in pairs], [udp(2, 1, a + 1, b) for a, b in pairs]

    return rig.established(LEARNING, rig.both_ways("hosts", across), ESTABLISHED // 2, HOSTS)


def new_addresses(rig: Rig, limit: int) -> Figures:
    """Every packet calls a new address. The memory is the whole process's, with the capture mapped."""
    calls = rig.scratch / "calls.pcap"
    if not calls.exists():
        write_capture(calls, enumerate(udp(INSIDE, to) for to in random.Random(1).sample(range(1 << 32), LEARNED)))
    report = rig.replay(FIREWALL, calls, "--max-facts", limit)
    expect(report, outputs={"1@2": LEARNED}, to_controller=LEARNED, facts=limit, facts_refused=LEARNED - limit)
    return {"Mpps": report["mpps"], "peak MB": report["peak MB"]}


def quota(rig: Rig, name: str, is_conditional: bool, threads: int) -> Figures:
    """A workload behind a quota that it never reaches, against the same without one."""
    workload = rig.workload(name)
    counting = f"(if {COUNTED[name]} then bytes += length else id)" if is_conditional else "bytes += length"
    rest, trace = workload.policy.read_text(), workload.trace

    def limited(limit: int) -> str:
        return f"switch var bytes = 0\npolicy {counting}; bytes <= {limit}; ({rest})"

    one, many = (rig.replay(limited(10**7), trace, "--loops", 9, "--threads", count) for count in (1, threads))
    expect(many, outputs=one["outputs"], dropped=one["dropped"], variables=one["variables"])
    timed = trace, "--seconds", rig.seconds, "--threads", threads
    counted, baseline = rig.replay(limited(10**18), *timed), rig.replay(rest, *timed)
    for report in counted, baseline:
        workload.check(report)
    if one["dropped"] == 0 or counted["variables"]["bytes@1"] == 0:
        raise BenchError("the quota counted nothing")
    return {"Mpps": counted["mpps"], "baseline": baseline["mpps"], "ratio": counted["mpps"] / baseline["mpps"]}


def round_robin(rig: Rig) -> Figures:
    report = rig.replay(ROUND_ROBIN, rig.workload("l2").trace, "--seconds", rig.seconds)
    expect(report, outputs={f"1@{2 + turn}": (report["packets"] + 2 - turn) // 3 for turn in range(3)})
    return rig.against_l2(report["mpps"])


CASES: dict[str, Callable[[Rig], Figures]] = {
    "firewall, established": firewall,
    "firewall, learning": partial(new_addresses, limit=LEARNED),
    "firewall, full": partial(new_addresses, limit=1000),
    "learning switch": learning_switch,
    "round robin": round_robin,
}
for name, kind, threads in product(COUNTED, ("", " under if"), (1, 2)):
    title = f"quota{kind} on {name}, {threads} thread{'s' * (threads > 1)}"
    CASES[title] = partial(quota, name=name, is_conditional=bool(kind), threads=threads)
