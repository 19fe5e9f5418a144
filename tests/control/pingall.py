"""Builds a Mininet network for the controller on 127.0.0.1:6653, and runs pingall once a file appears.

usage: pingall.py READY_FILE [TABLES.json]

With the output of `tagline compile --format json`, the network is that policy's; without, `--topo tree,2,2 --mac`.
"""

import json
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

from mininet.net import Mininet  # type: ignore[import]
from mininet.node import OVSSwitch, RemoteController  # type: ignore[import]
from mininet.topo import Topo  # type: ignore[import]
from mininet.topolib import TreeTopo  # type: ignore[import]


def topology_of(tables: dict[str, Any]) -> Any:
    topology = Topo()
    for switch in tables["switches"]:
        topology.addSwitch(f"s{switch['id']}")
    for host in tables["hosts"]:
        topology.addHost(host["name"], ip=f"{host['ip']}/8")
        topology.addLink(host["name"], f"s{host['at']['switch']}", port2=host["at"]["port"])
    for link in tables["links"]:
        near, far = link["from"], link["to"][0]
        if near["switch"] < far["switch"]:
            topology.addLink(f"s{near['switch']}", f"s{far['switch']}", port1=near["port"], port2=far["port"])
    return topology


def main() -> None:
    # Mininet would otherwise raise the whole machine's limits.
    Mininet.inited = True
    topology = topology_of(json.loads(Path(sys.argv[2]).read_text())) if sys.argv[2:] else TreeTopo(2, 2)
    network = Mininet(topology, switch=partial(OVSSwitch, datapath="user"), controller=RemoteController, autoSetMacs=True)
    try:
        network.start()
        deadline = time.monotonic() + 120
        while not Path(sys.argv[1]).exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        print(f"{len(network.hosts)} hosts, {network.pingAll(timeout=20):.0f}% dropped", flush=True)
    finally:
        network.stop()


main()
