"""A cache node's memory."""

import json
import random
import re
import subprocess
from pathlib import Path
from typing import Iterator

from harness import BIN, Cluster
from peers.http_rows import MIB
from peers.table import Row, Run

LIMIT = 256 * MIB


def churn(run: Run) -> Row:
    """Six times the limit in objects. The sizes in demand swing between small and large, which is
    what strands memory in an allocator. LRU admits everything, so it churns the most."""
    generator = random.Random(1)
    sizes = sorted(int(100 * (MIB / 100) ** generator.random()) for _ in range(14_000))
    lines = []
    for phase in range(8):
        ids = range(len(sizes) * 3 // 4) if phase % 2 else range(len(sizes))
        lines += [f"0 {i} {sizes[i]}" for i in generator.choices(ids, k=20_000)]
    (run.folder / "churn.tr").write_text("\n".join(lines))
    with Cluster(run.folder / "cluster", cache_nodes=1, cache_size=LIMIT, policy="lru") as cluster:
        cluster.json("bench", "--trace", run.folder / "churn.tr",
                     "--duration", f"{4 * run.rounds * run.seconds}s")
        status = Path(f"/proc/{cluster.pid('cache-0')}/status").read_text()
        evictions = cluster.total("cache", "evictions")
    peak = int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024
    allowed = 1.15 * LIMIT + 64 * MIB
    return Row("Peak resident memory of a 256 MiB node under churn",
               f"{peak / MIB:.0f} MiB after {evictions:,.0f} evictions",
               f"{allowed / MIB:.0f} MiB allowed", peak / allowed, 1, at_most=True)


def measure(run: Run) -> Iterator[Row]:
    yield churn(run)
    few, many = (json.loads(subprocess.run([BIN.parent / "tests/cache_scale", str(count)],
                                           capture_output=True, check=True).stdout)
                 for count in (1_000_000, 10_000_000))
    yield Row("Overhead of each of 10 million cached objects",
              f"{many['overhead_bytes']:.0f} B; longest insertion {many['longest_pause_us']} µs, "
              f"and {few['longest_pause_us']} µs with 1 million", "128 B allowed",
              many["overhead_bytes"] / 128, 1, at_most=True)
