#!/usr/bin/python3
"""Streams one large object into a local cluster and back, and watches every process's memory.

Fails unless the object comes back identical, and each process's anonymous memory stays within its
cache size plus 256 MiB. Memory is sampled after every MiB. The store goes under TMPDIR.
"""

import argparse
import random
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Iterator

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "e2e"))
from harness import Cluster  # noqa: E402

MIB = 1 << 20
CACHE_MIB = 64
ALLOWANCE_MIB = 256


def blocks(count: int) -> Iterator[bytes]:
    """Each is numbered, so that one out of place is noticed."""
    body = random.Random(0).randbytes(MIB - 8)
    return (number.to_bytes(8, "big") + body for number in range(count))


def sample(pids: dict[str, int], peaks: dict[str, float]) -> None:
    for name, pid in pids.items():
        found = re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
        if found:
            peaks[name] = max(peaks.get(name, 0), int(found[1]) / 1024)


def round_trip(cluster: Cluster, count: int) -> dict[str, float]:
    """Returns each process's peak in MiB."""
    nodes = {name: cluster.pid(name) for name in cluster.names("cache") + cluster.names("storage")}
    nodes["up"] = cluster.up.pid
    peaks: dict[str, float] = {}
    cluster.run("mb", "large")
    with cluster.popen("put", "large/object", stdin=subprocess.PIPE) as put:
        for block in blocks(count):
            put.stdin.write(block)
            sample(nodes | {"put": put.pid}, peaks)
    if put.returncode != 0:
        sys.exit("put failed")
    with cluster.popen("get", "large/object", stdout=subprocess.PIPE) as get:
        for number, block in enumerate(blocks(count)):
            if get.stdout.read(MIB) != block:
                sys.exit(f"MiB {number} came back different")
            sample(nodes | {"get": get.pid}, peaks)
        if get.stdout.read(1) or get.wait() != 0:
            sys.exit("get failed, or gave too much")
    return peaks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=5120, help="the object's size (default 5120)")
    count = parser.parse_args().mib
    with tempfile.TemporaryDirectory() as folder:
        with Cluster(Path(folder) / "cluster", cache_size=f"{CACHE_MIB}MiB") as cluster:
            peaks = round_trip(cluster, count)
    print(f"{count} MiB came back identical")
    over = False
    for name, peak in peaks.items():
        limit = ALLOWANCE_MIB + (CACHE_MIB if name.startswith("cache") else 0)
        over |= peak > limit
        print(f"{name:10} {peak:5.0f} MiB of {limit}{'  OVER' if peak > limit else ''}")
    return int(over)


if __name__ == "__main__":
    sys.exit(main())
