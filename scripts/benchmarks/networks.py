"""Policies for whole networks, whose compile time is measured."""

from pathlib import Path

from commands import SHARED

ZOO_QUERIES = {
    # A counter for every pair of entry and exit switch.
    "Cogentco": """for i in 1..197 do for j in 1..197 do
        (ever(start and switch = i) and at(j@1); port := query("pair", i, j))""",
    # A counter at one exit for every entry.
    "Kdl": """for i in 1..754 do (ever(start and switch = i) and at(h1); port := query("from", i))""",
}


def network_names() -> list[str]:
    return [*sorted(path.stem for path in (SHARED / "data/stanford").glob("*.kat")), *ZOO_QUERIES]


def network_policy(name: str, scratch: Path) -> Path:
    if name not in ZOO_QUERIES:
        return SHARED / f"data/stanford/{name}.kat"
    graph, policy = SHARED / f"data/zoo/{name}.graphml", scratch / f"{name}.kat"
    policy.write_text(f'topology "{graph.resolve()}"\npolicy route; (id + {ZOO_QUERIES[name]})\n')
    return policy
