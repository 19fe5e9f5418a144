"""Runs the live switch with traffic, reloads and link flaps, and fails unless memory stays flat and the counters add up."""

import argparse
import signal
import sys
import tempfile
import time
from pathlib import Path

from rig import ADDRESSES, FLAKY, PATIENCE, PORTS, SoakError, Switch, Traffic, build_network, ip, policy
from verdicts import UNREAD, check_final, check_flat, check_running, total

ROUND_SECONDS = 2
LEAST_ROUNDS = 8
ROUNDS_PER_LINE = 30
# Every so many reloads, the policy has an error.
BROKEN_EVERY = 5


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/soak", description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="how long to run (default: 600)")
    parser.add_argument("--rate", type=int, default=10000, metavar="PPS", help="frames a second (default: 10000)")
    parser.add_argument("--io", choices=["afxdp", "packet"], default="afxdp", help="the kind of I/O (default: afxdp)")
    parser.add_argument("--threads", type=int, default=2, help="the switch's workers (default: 2)")
    parser.add_argument("--tagline", type=Path, metavar="BINARY", help="run this one (default: a release build)")
    arguments = parser.parse_args()
    if arguments.rate < 100 or arguments.threads < 1:
        parser.error("--rate must be at least 100, and --threads at least 1")
    return arguments


def teach(switch: Switch, traffic: Traffic) -> None:
    """Calls every address, so that from then on each answer must get through."""
    deadline = time.monotonic() + PATIENCE
    while switch.status()["facts"] < ADDRESSES:
        if time.monotonic() > deadline:
            raise SoakError("the switch has not learned the addresses")
        for number in range(ADDRESSES):
            traffic.send("call", number)
        time.sleep(0.5)


def flap(switch: Switch, interface: str) -> None:
    """Takes one end of the flaky link down, and waits until frames cross it both ways again."""
    ip(f"link set {interface} down")
    time.sleep(0.3)
    before = switch.status()["ports"][FLAKY]
    ip(f"link set {interface} up")
    deadline = time.monotonic() + PATIENCE
    while True:
        time.sleep(0.3)
        port = switch.status()["ports"][FLAKY]
        if port["up"] and all(port[key] > before[key] for key in ["received", "sent"]):
            return
        if time.monotonic() > deadline:
            raise SoakError(f"{FLAKY} has not come back after {interface} was down: {port}")


def soak(switch: Switch, seconds: int, rate: int) -> None:
    switch.wait_for("forwarding", 1)
    traffic = Traffic(rate)
    teach(switch, traffic)
    traffic.start()
    began, report, rounds = time.monotonic(), switch.status(), 0
    usages: list[dict[str, float]] = []
    while time.monotonic() - began < seconds or rounds < LEAST_ROUNDS:
        rounds += 1
        if rounds % BROKEN_EVERY == 0:
            switch.reload("policy port :=", "the old policy stays")
        else:
            switch.reload(policy(rounds), "reloaded")
        flap(switch, PORTS[FLAKY] + ("-host" if rounds % 2 else ""))
        metrics, earlier, report = switch.metrics(), report, switch.status()
        check_running(report, earlier, metrics)
        time.sleep(max(0.1, began + rounds * ROUND_SECONDS - time.monotonic()))
        usages.append(switch.usage())
        if rounds % ROUNDS_PER_LINE == 0:
            print(f"{time.monotonic() - began:5.0f} s  {report['packets']:>12,} packets  {usages[-1]['MiB']:.1f} MiB", file=sys.stderr)
    traffic.stop()
    # The kernel may still have frames on their way.
    time.sleep(1)
    report = switch.stop()
    broken = rounds // BROKEN_EVERY
    print(f"{time.monotonic() - began:.0f} s, {rounds - broken} reloads and {broken} refused, {rounds} link flaps")
    print(f"{report['packets']:,} packets; {total(report, UNREAD):,} missed, {total(report, ['link_down']):,} for a link that was down")
    check_final(report, traffic.sent)
    print("the counters add up")
    print(f"memory is flat: {check_flat(usages)}")


def main() -> None:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    build_network(arguments.threads)
    with tempfile.TemporaryDirectory(prefix="tagline-soak-") as folder:
        switch = Switch(arguments.tagline.resolve(), Path(folder), arguments.io, arguments.threads)
        try:
            soak(switch, arguments.seconds, arguments.rate)
        finally:
            switch.process.kill()
            switch.process.wait()


if __name__ == "__main__":
    try:
        main()
    except (SoakError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
