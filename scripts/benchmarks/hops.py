"""`route` with a temporal query on a Topology Zoo network. The paths are worked out here, without Tagline."""

import json
import random
import shutil
from collections import Counter
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

from commands import SHARED, BenchError, run
from frames import udp, write_capture
from tagline import Tagline
from workloads import Workload

NETWORKS = ["Abilene", "Cogentco"]
HOST_PORT = 1
FIRST_LINK_PORT = 2
HOST_ADDRESSES = 0x0A000000

# "DDoS sources" of the Temporal NetKAT paper, for every host: each delivery is counted by where it entered.
QUERY = 'for i in 1..{switches} do (ever(start and switch = i) and port = 1; port := query("from", i))'

# Each switch's neighbours, in the order of its ports.
Graph = dict[int, list[int]]


def read_graph(path: Path) -> Graph:
    root = ElementTree.parse(path).getroot()
    numbers = {node.attrib["id"]: number for number, node in enumerate(root.iterfind(".//{*}node"), 1)}
    graph: Graph = {number: [] for number in numbers.values()}
    for edge in root.iterfind(".//{*}edge"):
        one, other = numbers[edge.attrib["source"]], numbers[edge.attrib["target"]]
        graph[one].append(other)
        graph[other].append(one)
    return {switch: sorted(neighbours) for switch, neighbours in graph.items()}


def next_hops(graph: Graph, destination: int) -> dict[int, tuple[int, int]]:
    """Each other switch's port and neighbour towards the destination: fewest hops, then lowest port."""
    distance, queue = {destination: 0}, [destination]
    for switch in queue:
        for neighbour in graph[switch]:
            if neighbour not in distance:
                distance[neighbour] = distance[switch] + 1
                queue.append(neighbour)
    if len(distance) != len(graph):
        raise BenchError("the network is not connected")
    return {switch: next((port, to) for port, to in enumerate(graph[switch], FIRST_LINK_PORT) if distance[to] < distance[switch])
            for switch in queue[1:]}


def write_network(name: str, flows: int, folder: Path) -> None:
    """One frame for each flow between two random hosts, in a capture for each host."""
    file = Path(shutil.copy(SHARED / f"data/zoo/{name}.graphml", folder))
    graph, rng = read_graph(file), random.Random(1)
    (folder / "policy.kat").write_text(f'topology "{file.name}"\npolicy route; (id + {QUERY.format(switches=len(graph))})\n')

    switches, towards = list(graph), {switch: next_hops(graph, switch) for switch in graph}
    sent: dict[int, list[tuple[int, bytes]]] = {switch: [] for switch in graph}
    outputs, links = Counter[str](), Counter[str]()
    for time in range(flows):
        at, destination = rng.sample(switches, 2)
        ports = rng.randrange(1, 1 << 16), rng.randrange(1, 1 << 16)
        sent[at].append((time, udp(HOST_ADDRESSES + at, HOST_ADDRESSES + destination, ports=ports)))
        outputs[f"{destination}@{HOST_PORT}"] += 1
        while at != destination:
            port, neighbour = towards[destination][at]
            links[f"{at}@{port}"] += 1
            at = neighbour
    for switch, frames in sent.items():
        write_capture(folder / f"{switch}@{HOST_PORT}.pcap", frames)
    queries = {f"from-{switch}": len(frames) for switch, frames in sent.items()}
    expected = {"outputs": outputs, "dropped": 0, "queries": queries, "links": links}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


@cache
def survey(tagline: Tagline, workload: Workload) -> tuple[float, float]:
    """The switches that a packet visits on average, and the share of link crossings that carry a tag.

    Refuses a network whose packets take other links than expected, or mostly go untagged.
    """
    report, links = tagline.replay(workload, "--links"), workload.expected["links"]
    if {start: count["packets"] for start, count in report["links"].items()} != links:
        raise BenchError(f"{workload.folder.name}: the packets did not take the expected links")
    tables = json.loads(run(tagline.binary, "compile", workload.policy, "--format", "json"))
    crossings = sum(links.values())
    tagged = sum(links.get("{switch}@{port}".format(**link["from"]), 0) for link in tables["links"] if link["tags"]) / crossings
    if tagged <= 0.5:
        raise BenchError(f"{workload.folder.name}: only {tagged:.0%} of the frames on links are tagged")
    return 1 + crossings / report["packets"], tagged
