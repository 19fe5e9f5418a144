"""What must hold of a switch's counters and memory."""

import statistics
from collections import Counter

from rig import ADDRESSES, FLAKY, KINDS, STEADY, Report, SoakError, delivered

UNSENT = ["queue_full", "bad_length", "link_down"]
UNREAD = ["missed", "unreadable"]
# How much more of each the process may have late in the run than early: an amount, and a share of the early figure.
SLACK = {"MiB": (2.0, 0.02), "threads": (1.0, 0.0), "open files": (1.0, 0.0)}


def expect(what: str, found: float, least: float, most: float | None = None) -> None:
    most = least if most is None else most
    if not least <= found <= most:
        raise SoakError(f"{what}: found {found}, and expected {least}" + (f" to {most}" if most > least else ""))


def total(report: Report, keys: list[str]) -> int:
    return sum(port[key] for port in report["ports"].values() for key in keys)


def counters(report: Report) -> dict[str, int]:
    """All that may only grow."""
    flat = {key: report[key] for key in ["packets", "bytes", "dropped", "to_controller", "controller_full", "facts"]}
    for name, port in report["ports"].items():
        flat |= {f"{key} at {name}": port[key] for key in ["received", "sent", *UNSENT, *UNREAD]}
    return flat | {f"query {name}": count["packets"] for name, count in report["queries"].items()}


def check_running(report: Report, earlier: Report, metrics: dict[str, float]) -> None:
    """The metrics must have been taken between the two reports."""
    expect("frames received, against packets", total(report, ["received"]), report["packets"])
    expect("drops by reason", sum(report["drops"].values()), report["dropped"])
    expect("copies sent or lost", total(report, ["sent", *UNSENT]), 0, sum(report["outputs"].values()))
    piped = report["pipes"]["tap"]["packets"] + report["relevant"]
    expect("frames for the control thread", report["to_controller"] + report["controller_full"], piped)
    now = counters(report)
    for name, count in counters(earlier).items():
        expect(f"{name}, earlier", count, 0, now[name])
    expect("packets in the metrics", metrics["tagline_packets_total"], earlier["packets"], report["packets"])
    expect("packets with a latency", metrics["tagline_latency_seconds_count"], metrics["tagline_packets_total"])


def check_final(report: Report, sent: Counter[str]) -> None:
    """Holds the switch's last report against what the senders and the kernel have counted."""
    ports = report["ports"]
    for name, port in ports.items():
        offered = sum(count for kind, count in sent.items() if KINDS[kind][1] == name)
        arrived, tried = (sum(port[key] for key in keys) for keys in (["received", *UNREAD], ["sent", *UNSENT]))
        expect(f"copies sent or lost at {name}", tried, report["outputs"][name])
        if name in STEADY:
            expect(f"frames that arrived at {name}", arrived, offered)
            expect(f"frames that left {name}", delivered(name), port["sent"])
            expect(f"frames for a link that was down at {name}", port["link_down"], 0)
        else:
            # A link takes the frames that are on it as it goes down.
            expect(f"frames that arrived at {name}", arrived, 1, offered)
            expect(f"frames that left {name}", delivered(name), 1, port["sent"])
    expect("frames that met the flaps", ports[FLAKY]["link_down"], 1, report["outputs"][FLAKY])

    fates = {name: count["packets"] for name, count in report["queries"].items()}
    fates |= {"stranger": report["dropped"], "piped": report["pipes"]["tap"]["packets"]}
    expect("frames with a fate", sum(fates.values()), report["packets"])
    for kind, (_, name) in KINDS.items():
        if name in STEADY:
            expect(f"`{kind}` frames", fates[kind], sent[kind] - ports[name]["missed"], sent[kind])
    for kind, name in [("call", "core@1"), ("answer", "edge@1"), ("to_flaky", FLAKY)]:
        expect(f"copies for {name}", report["outputs"][name], fates[kind])
    expect("the variable `calls`", report["variables"]["calls"], fates["call"])
    expect("facts", report["facts"], ADDRESSES)


def check_flat(usages: list[dict[str, float]]) -> str:
    """Compares the last quarter of the run with the second, by when the process is warm."""
    quarter, words = len(usages) // 4, []
    for name, (amount, share) in SLACK.items():
        early, late = (statistics.median(usage[name] for usage in part) for part in (usages[quarter : 2 * quarter], usages[-quarter:]))
        expect(f"{name} late in the run", late, 0, early + amount + early * share)
        words.append(f"{early:.4g} then {late:.4g} {name}")
    return ", ".join(words)
