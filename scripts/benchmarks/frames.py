"""Makes frames of minimum size, and captures of them."""

import struct
from collections.abc import Iterable
from pathlib import Path

FRAME_BYTES = 60


def udp(source: int, destination: int, from_mac: int = 1, to_mac: int = 2, ports: tuple[int, int] = (5000, 53)) -> bytes:
    header = to_mac.to_bytes(6, "big") + from_mac.to_bytes(6, "big")
    header += struct.pack("!HBBHIBBHIIHHHH", 0x800, 0x45, 0, 46, 0, 64, 17, 0, source, destination, *ports, 26, 0)
    return header.ljust(FRAME_BYTES, b"\0")


def write_capture(path: Path, frames: Iterable[tuple[int, bytes]]) -> None:
    """Each frame comes with its time in microseconds."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for time, frame in frames:
            file.write(struct.pack("<IIII", *divmod(time, 1_000_000), len(frame), len(frame)) + frame)
