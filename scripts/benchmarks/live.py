"""Forwarding on AF_XDP between veth pairs, in a network namespace that lasts for one measurement."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from commands import PATIENCE_SECONDS, SHARED, BenchError, Process, run, running, wait_until
from tagline import Tagline
from workloads import MANY_FLOWS, Workload

IN_PORT = 1
OUT_PORTS = range(2, 10)

# Frames that are lost at a full queue are a random part of the trace, so the ports' shares stay near the expected.
SHARE_TOLERANCE = 0.02

# Enough for a switch with a flow cache to have seen 99% of the flows, even if it loses frames at random.
WARM_UP_FRAMES = 5 * MANY_FLOWS
MOST_WARM_UP_SECONDS = 20

# libxdp pins its programs in a BPF file system, which here ends with the namespace. Without IPv6 nothing else sends.
HOLD_NAMESPACE = """mount -t sysfs none /sys && mount -t bpf none /sys/fs/bpf &&
    echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6 && echo ready && exec sleep infinity"""


@dataclass(frozen=True)
class Forwarding:
    mpps: float
    cpu_nanoseconds: float


@cache
def wire_program(scratch: Path) -> Path:
    run("cc", "-O2", SHARED / "bench/wire.c", "-lxdp", "-lbpf", "-o", scratch / "wire")
    return scratch / "wire"


def cpu_seconds(process: Process) -> float:
    """The user and system time of all of a process's threads."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Testbed:
    """Port N of the switch is the interface `portN`, and the other end of its cable is `farN`."""

    def __init__(self, stack: ExitStack, workload: Workload, scratch: Path) -> None:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2 or os.geteuid() != 0:
            raise BenchError("live forwarding needs root and two cores")
        self.sender_core, self.switch_core = cores[:2]
        self.stack, self.workload, self.wire = stack, workload, wire_program(scratch)
        self.folder = Path(stack.enter_context(TemporaryDirectory()))
        self.log = stack.enter_context((self.folder / "log").open("a"))
        self.processes: list[Process] = []
        self.holder = stack.enter_context(running("unshare", "--net", "--mount", "sh", "-c", HOLD_NAMESPACE, output=subprocess.PIPE))
        if not (self.holder.stdout and self.holder.stdout.readline()):
            raise BenchError("cannot make a network namespace")
        self.inside = "nsenter", "--target", self.holder.pid, "--net", "--mount"
        cables = self.folder / "cables"
        cables.write_text("".join(f"link add port{port} up type veth peer name far{port}\nlink set far{port} up\n"
                                  for port in (IN_PORT, *OUT_PORTS)))
        run(*self.inside, "ip", "-batch", cables)

    def start(self, core: int, *command: object) -> Process:
        pinned = *self.inside, "taskset", "--cpu-list", core, *command
        self.processes.append(self.stack.enter_context(running(*pinned, output=subprocess.PIPE, log=self.log)))
        return self.processes[-1]

    def received(self) -> dict[int, int]:
        """The frames that have reached the far end of each output, by the kernel's count."""
        if ended := [process.args for process in self.processes if process.poll() is not None]:
            raise BenchError(f"{ended[0]!r} has ended:\n{(self.folder / 'log').read_text()}")
        rows = (line.split() for line in Path(f"/proc/{self.holder.pid}/net/dev").read_text().splitlines())
        packets = {row[0]: row[2] for row in rows}
        return {port: int(packets[f"far{port}:"]) for port in OUT_PORTS}

    def measure(self, switch: Process, outputs: dict[str, int], seconds: float) -> Forwarding:
        """Offers the trace as fast as one core can, and checks that each port gets its share of `outputs`."""
        self.start(self.sender_core, self.wire, "send", f"far{IN_PORT}", self.workload.trace, 10 * PATIENCE_SECONDS + seconds)
        wait_until("no frame is forwarded", lambda: any(self.received().values()))
        deadline = time.monotonic() + MOST_WARM_UP_SECONDS
        while sum(self.received().values()) < WARM_UP_FRAMES and time.monotonic() < deadline:
            time.sleep(0.1)
        before, cpu, began = self.received(), cpu_seconds(switch), time.perf_counter()
        time.sleep(seconds)
        after, cpu, elapsed = self.received(), cpu_seconds(switch) - cpu, time.perf_counter() - began
        counts = {f"1@{port}": after[port] - before[port] for port in OUT_PORTS}
        total, expected = sum(counts.values()), sum(outputs.values())
        if total == 0 or any(abs(counts[port] / total - outputs.get(port, 0) / expected) > SHARE_TOLERANCE for port in counts):
            raise BenchError(f"expected frames in the proportions {outputs} and found {counts}")
        return Forwarding(total / elapsed / 1e6, cpu / total * 1e9)


def wire_pass(bed: Testbed, seconds: float) -> Forwarding:
    """It reads no frame, so all leave by one port."""
    switch = bed.start(bed.switch_core, bed.wire, "pass", f"port{IN_PORT}", f"port{OUT_PORTS[0]}", 10 * PATIENCE_SECONDS + seconds)
    return bed.measure(switch, {f"1@{OUT_PORTS[0]}": 1}, seconds)


def tagline_switch(tagline: Tagline, flags: list[str], bed: Testbed, seconds: float) -> Forwarding:
    ports = [f"--port={port}=port{port}" for port in (IN_PORT, *OUT_PORTS)]
    switch = bed.start(bed.switch_core, tagline.binary, "switch", bed.workload.policy, *ports, "--io", "afxdp",
                       "--cpus", bed.switch_core, "--socket", bed.folder / "status.sock", "--json", *flags)
    result = bed.measure(switch, bed.workload.expected["outputs"], seconds)
    bed.processes.remove(switch)
    switch.send_signal(signal.SIGTERM)
    counters = json.loads(switch.communicate(timeout=PATIENCE_SECONDS)[0])
    sent = {port: counters["ports"][f"1@{port}"]["sent"] for port in OUT_PORTS}
    if sent != bed.received():
        raise BenchError(f"Tagline counts {sent} frames as sent, and the kernel {bed.received()}")
    return result


def open_vswitch(bed: Testbed, seconds: float) -> Forwarding:
    places = [f"OVS_{kind}DIR={bed.folder}" for kind in ("RUN", "DB", "LOG", "SYSCONF")]
    env = "env", f"PATH={os.environ['PATH']}:/usr/sbin", *places
    vsctl = *env, "ovs-vsctl", "--retry", f"--timeout={PATIENCE_SECONDS}"
    run(*env, "ovsdb-tool", "create")
    bed.start(bed.switch_core, *env, "ovsdb-server", f"--remote=punix:{bed.folder}/db.sock")
    run(*vsctl, "--no-wait", "init", "--", "set", "Open_vSwitch", ".", "other_config:max-idle=60000",
        f"other_config:pmd-cpu-mask={1 << bed.switch_core:x}", "other_config:smc-enable=true")
    switch = bed.start(bed.switch_core, *env, "ovs-vswitchd", "--disable-system")
    # The flows go in first, while no polling thread takes the core.
    run(*vsctl, "add-br", "br", "--", "set", "Bridge", "br", "datapath_type=netdev", "fail_mode=secure")
    run(*env, "ovs-ofctl", "-O", "OpenFlow14", "--bundle", "add-flows", "br", bed.workload.folder / "flows.ovs")
    ports = (f"-- add-port br port{port} -- set Interface port{port} type=afxdp ofport_request={port} options:xdp-mode=native"
             for port in (IN_PORT, *OUT_PORTS))
    run(*vsctl, *" ".join(ports).split())
    return bed.measure(switch, bed.workload.expected["outputs"], seconds)


Switch = Callable[[Testbed, float], Forwarding]


def forward(switch: Switch, workload: Workload, seconds: float, scratch: Path) -> Forwarding:
    with ExitStack() as stack:
        result = switch(Testbed(stack, workload, scratch), seconds)
    return result
