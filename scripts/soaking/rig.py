"""A live switch on veth pairs, its policy, and the traffic that it gets."""

import ctypes
import json
import os
import random
import signal
import socket
import struct
import subprocess
import threading
import time
import urllib.request
from collections import Counter
from pathlib import Path
from typing import Any

Report = dict[str, Any]

# Each port's interface is NAME, and its peer is NAME-host. Only the last is ever taken down.
PORTS = {"edge@1": "inside", "core@1": "outside", "edge@3": "flaky"}
STEADY = ["edge@1", "core@1"]
FLAKY = "edge@3"
# How many outside addresses are called, and so how many facts there are to learn.
ADDRESSES = 1000
PATIENCE = 60
METRICS = "127.0.0.1:9464"
CLONE_NEWNET = 0x40000000

# Each kind of frame has a UDP port, which the policy counts it by, and a switch port that it arrives at.
KINDS = {
    "call": (1, "edge@1"),
    "answer": (2, "core@1"),
    "stranger": (3, "core@1"),
    "piped": (4, "edge@1"),
    "to_flaky": (5, "edge@1"),
    "from_flaky": (6, FLAKY),
}


class SoakError(Exception):
    """The switch has not done what it should."""


def policy(edition: int) -> str:
    """A firewall across a tagged link, with a list of rules that no frame meets and that differs in each edition."""
    ports = random.Random(edition).sample(range(1000, 60000), 200 + edition % 100)
    rows = "".join(f"  dstPort = {port} -> drop,\n" for port in ports)
    return f"""
topology {{ switch edge  switch core  link edge@2 -- core@2 }}
network var calls = 0
let listed = first {{\n{rows}  true -> id,\n}}
let on_edge = switch = edge; first {{
  port = 2 -> port := 1,
  dstPort = 1 -> calls += 1; port := 2,
  dstPort = 4 -> port := pipe("tap"),
  dstPort = 5 -> port := 3 + port := query("to_flaky"),
  dstPort = 6 -> port := 2,
}}
let on_core = switch = core; first {{
  port = 2 and ever(switch = edge and port = 3) -> port := query("from_flaky"),
  port = 2 -> port := 1 + port := query("call"),
  seen(y: y.dstPort = 1 and y.ip4Dst = ip4Src) -> port := 2 + port := query("answer"),
}}
policy listed; (on_edge + on_core)
"""


def frame(kind: str, number: int) -> bytes:
    inside, outside = 0x0A000001, (0x0C000000 if kind == "stranger" else 0x0B000000) + number % ADDRESSES
    addresses = (outside, inside) if KINDS[kind][1] == "core@1" else (inside, outside)
    payload = bytes(18 + number * 37 % 1400)
    ip = struct.pack("!BBHIBBHII", 0x45, 0, 28 + len(payload), 0, 64, socket.IPPROTO_UDP, 0, *addresses)
    udp = struct.pack("!HHHH", 1024 + number % 60000, KINDS[kind][0], 8 + len(payload), 0)
    return bytes.fromhex("020000000002 020000000001 0800") + ip + udp + payload


def ip(line: str) -> str:
    return subprocess.run(["ip", *line.split()], stdout=subprocess.PIPE, text=True, check=True).stdout


def build_network(queues: int) -> None:
    """Moves this process to a new network namespace, which goes when it does."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        raise SoakError(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    quiet = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
    if quiet.exists():
        quiet.write_text("1")
    ip("link set lo up")
    many = f"numrxqueues {queues} numtxqueues {queues}"
    for name in PORTS.values():
        ip(f"link add {name} {many} type veth peer name {name}-host {many}")
        ip(f"link set {name} up")
        ip(f"link set {name}-host up")


def delivered(port: str) -> int:
    """The frames that the kernel has seen come out of a port."""
    return int(json.loads(ip(f"-json -statistics link show {PORTS[port]}-host"))[0]["stats64"]["rx"]["packets"])


class Traffic(threading.Thread):
    """Sends every kind of frame in turn, at a steady rate."""

    def __init__(self, rate: int) -> None:
        super().__init__(daemon=True)
        self.rate, self.stopping = rate, threading.Event()
        self.sent = Counter[str]()
        self.sockets = {port: socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) for port in PORTS}
        for port, name in PORTS.items():
            self.sockets[port].bind((f"{name}-host", 0))

    def send(self, kind: str, number: int) -> None:
        try:
            self.sockets[KINDS[kind][1]].send(frame(kind, number))
            self.sent[kind] += 1
        except OSError:
            # The link is down, or its queue is full.
            pass

    def run(self) -> None:
        began, rounds = time.monotonic(), 0
        while not self.stopping.wait(0.005):
            due = int((time.monotonic() - began) * self.rate / len(KINDS))
            # After a pause, catching up at once would be a flood.
            for number in range(max(rounds, due - 100), due):
                for kind in KINDS:
                    self.send(kind, number)
            rounds = due

    def stop(self) -> None:
        self.stopping.set()
        self.join()


class Switch:
    """`tagline switch`, with its files in a folder."""

    def __init__(self, tagline: Path, folder: Path, io: str, threads: int) -> None:
        self.tagline, self.folder = tagline, folder
        (folder / "policy.kat").write_text(policy(0))
        ports = "".join(f" --port {port}={name}" for port, name in PORTS.items())
        line = f"switch policy.kat{ports} --io {io} --threads {threads} --state state --socket status --metrics {METRICS} --json"
        with open(folder / "log", "w") as log:
            self.process = subprocess.Popen([tagline, *line.split()], cwd=folder, stdout=subprocess.PIPE, stderr=log)

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def wait_for(self, phrase: str, times: int) -> None:
        deadline = time.monotonic() + PATIENCE
        while self.log().count(phrase) < times:
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise SoakError(f"the switch never said `{phrase}`; its log ends:\n{self.log()[-2000:]}")
            time.sleep(0.05)

    def reload(self, text: str, outcome: str) -> None:
        earlier = self.log().count(outcome)
        (self.folder / "policy.kat").write_text(text)
        self.process.send_signal(signal.SIGHUP)
        self.wait_for(outcome, earlier + 1)

    def status(self) -> Report:
        asked = subprocess.run([self.tagline, "status", "--json", "--socket", self.folder / "status"], capture_output=True, check=False)
        if asked.returncode != 0:
            raise SoakError(f"{asked.stderr.decode()}the switch's log ends:\n{self.log()[-2000:]}")
        return dict(json.loads(asked.stdout))

    def metrics(self) -> dict[str, float]:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{METRICS}/metrics", timeout=PATIENCE) as answer:
            samples = [line.rsplit(" ", 1) for line in answer.read().decode().splitlines() if line[0] != "#"]
        return {series: float(value) for series, value in samples}

    def usage(self) -> dict[str, float]:
        process = Path(f"/proc/{self.process.pid}")
        status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
        files = len(os.listdir(process / "fd"))
        return {"MiB": int(status["VmRSS"].split()[0]) / 1024, "threads": int(status["Threads"]), "open files": files}

    def stop(self) -> Report:
        self.process.terminate()
        report, _ = self.process.communicate(timeout=PATIENCE)
        if self.process.returncode != 0:
            raise SoakError(f"the switch ended with status {self.process.returncode}:\n{self.log()[-2000:]}")
        return dict(json.loads(report))
