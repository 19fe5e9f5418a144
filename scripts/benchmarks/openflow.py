"""Times the filling of a private Open vSwitch, by Tagline and by ovs-ofctl."""

import os
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from commands import BenchError, run, running, wait_for
from tagline import Tagline

RULES = 10_000


class Bridge:
    """An empty bridge in an Open vSwitch of its own, which listens for OpenFlow on loopback."""

    def __init__(self, stack: ExitStack) -> None:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        places = [f"OVS_{kind}DIR={folder}" for kind in ("RUN", "DB", "LOG", "SYSCONF")]
        env = ["env", f"PATH={os.environ['PATH']}:/usr/sbin", *places]
        run(*env, "ovsdb-tool", "create")
        stack.enter_context(running(*env, "ovsdb-server", f"--remote=punix:{folder}/db.sock"))
        run(*env, "ovs-vsctl", "--retry", "--timeout=60", "--no-wait", "init")
        stack.enter_context(running(*env, "ovs-vswitchd", "--enable-dummy=override", "--disable-system", "--log-file"))
        run(*env, "ovs-vsctl", "--timeout=60", "add-br", "br", "--", "set-controller", "br", "ptcp:0:127.0.0.1", "--",
            "set", "Bridge", "br", "fail_mode=secure", "other_config:datapath-id=0000000000000001")
        self.address = "127.0.0.1:" + wait_for("Open vSwitch", folder / "ovs-vswitchd.log", r"listening on port (\d+)")

    def ofctl(self, command: str, *arguments: object) -> str:
        return run("ovs-ofctl", "-O", "OpenFlow13", "--no-names", command, f"tcp:{self.address}", *arguments)

    def check(self, flows: int) -> None:
        if f"flow_count={flows}\n" not in self.ofctl("dump-aggregate"):
            raise BenchError(f"the switch does not hold {flows} flows")


def install_seconds(tagline: Tagline, scratch: Path) -> tuple[float, float]:
    """Tagline's time from its start with the policy's text, and ovs-ofctl's with the same flows ready made."""
    policy, flows = scratch / "install.kat", scratch / "install.flows"
    rows = "".join(f"  ethDst = {row + 1} -> port := {row % 8 + 1},\n" for row in range(RULES))
    policy.write_text(f"port = 9; first {{\n{rows}}}\n")
    lines = run(tagline.binary, "compile", policy, "--format", "ovs").splitlines()
    ready = [line.split()[2] for line in lines if line.startswith("flow add ")]
    flows.write_text("\n".join(ready) + "\n")

    with ExitStack() as stack:
        bridge, start = Bridge(stack), time.perf_counter()
        bridge.ofctl("add-flows", flows)
        theirs = time.perf_counter() - start
        bridge.check(len(ready))
    with ExitStack() as stack:
        bridge, start = Bridge(stack), time.perf_counter()
        controller = stack.enter_context(running(tagline.binary, "control", policy, "--connect", bridge.address, log=subprocess.PIPE))
        outcome = next((line for line in controller.stderr or [] if "is in step" in line or " INFO " not in line), "")
        ours = time.perf_counter() - start
        if "is in step" not in outcome:
            raise BenchError(f"tagline control did not fill the switch: {outcome}")
        bridge.check(len(ready))
    return ours, theirs
