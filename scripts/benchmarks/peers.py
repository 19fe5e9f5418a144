"""Measures Open vSwitch on DPDK, and DPDK's rte_acl."""

import os
import subprocess
import time
from pathlib import Path
from tempfile import NamedTemporaryFile

from commands import SHARED, BenchError, Cost, run, running
from workloads import Workload


def peer_rate(script: str, *arguments: object) -> float:
    """Each peer's script prints its best rate last, in millions a second."""
    if os.geteuid() != 0:
        raise BenchError(f"{script} needs root")
    rate = float(run(SHARED / "bench" / script, *arguments).split()[-1])
    if rate <= 0:
        raise BenchError(f"{script} measured nothing")
    return rate


def ovs_dpdk_mpps(workload: Workload, seconds: float) -> float:
    return peer_rate("ovs-dpdk", workload.folder, seconds)


def dpdk_acl_mpps(workload: Workload) -> float:
    return peer_rate("dpdk-acl", workload.folder)


def acl_process_cost(rules: Path, count: int) -> Cost:
    """The time from `dpdk-test-acl`'s printing its settings to the end of its build, and the process's peak memory."""
    # Without huge pages DPDK's heap is only reserved, so resident memory is what the build has touched.
    dpdk = "--no-huge", "-m", 4096, "--no-shconf", "--no-pci", "--no-telemetry"
    build = f"--rulesf={rules}", f"--rulenum={count}", "--bldcat=1", "--runcat=1", "--verbose=1"
    with NamedTemporaryFile("r") as usage:
        timed = "/usr/bin/time", "-f", "%M", "-o", usage.name, "stdbuf", "-oL", "dpdk-test-acl"
        with running(*timed, "-l", max(os.sched_getaffinity(0)), *dpdk, "--", *build,
                     output=subprocess.PIPE, log=subprocess.STDOUT) as process:
            printed = {line.strip(): time.perf_counter() for line in process.stdout or []}
            process.wait()
        began, ended = printed.get("dump_config:"), printed.get("rte_acl_build(1) finished with 0")
        if began is None or ended is None or f"num_rules={count}" not in printed or process.returncode != 0:
            raise BenchError(f"dpdk-test-acl did not build {count} rules:\n" + "\n".join(printed))
        return Cost(ended - began, int(usage.read()) * 1024 / 1e6)


def dpdk_acl_cost(workload: Workload, scratch: Path) -> Cost:
    """Reading the rules and building the classifier. DPDK's own start, as seen with one rule, is left out."""
    rules, one = workload.folder / "rules.acl", scratch / "one.acl"
    lines = rules.read_text().splitlines(keepends=True)
    one.write_text(lines[0])
    whole, start = acl_process_cost(rules, len(lines)), acl_process_cost(one, 1)
    return Cost(whole.seconds, whole.megabytes - start.megabytes)
