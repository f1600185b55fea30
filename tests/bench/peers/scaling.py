"""Bandwidth by the number of cache nodes, each behind an equal emulated link."""

from pathlib import Path
from typing import Iterator

from harness import Cluster
from peers.table import Row, Run

NODES = [2, 4, 8, 16]
LINK = 5_000_000


def draw(bandwidth: dict[str, list[float]], path: Path) -> None:
    from matplotlib import rcParams
    from matplotlib.figure import Figure
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "sacache"})
    figure = Figure(figsize=(5.5, 3.4), layout="tight")
    axes = figure.subplots()
    axes.plot(NODES, [count * LINK / 1e6 for count in NODES], ":", color="grey", label="the links")
    for routing, rates in bandwidth.items():
        axes.plot(NODES, [rate / 1e6 for rate in rates], "o-", label=routing)
    axes.set(xlabel="Cache nodes, each with an emulated link of 5 MB/s", ylabel="MB/s",
             xticks=NODES, ylim=0)
    axes.legend()
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def measure(run: Run) -> Iterator[Row]:
    bandwidth: dict[str, list[float]] = {"adaptive": [], "hash": []}
    for count in NODES:
        with Cluster(run.folder / str(count), cache_nodes=count,
                     emulate_link=f"{LINK}B/s") as cluster:
            for routing, rates in bandwidth.items():
                report = cluster.json(
                    "bench", "--zipf", 0.99, "--objects", 2000, "--sizes", "8KiB", "--routing",
                    routing, "--concurrency", 32 * count, "--warmup", 1000 * count,
                    "--duration", f"{2 * run.seconds}s")
                rates.append(report["bytes_per_second"])
    if run.plot:
        draw(bandwidth, run.plot)
    ours, hashed = (", ".join(f"{rate / 1e6:.1f}" for rate in rates) + " MB/s"
                    for rates in bandwidth.values())
    yield Row("Zipf 0.99 on 2, 4, 8 and 16 nodes with emulated links: 16 over 2", ours,
              f"`hash` {hashed}", bandwidth["adaptive"][-1] / bandwidth["adaptive"][0], 7)
