"""`sacache bench`, and what it shows of admission and balance."""

import json
import signal
from subprocess import PIPE

import pytest

from harness import PATIENCE, wait_for


def served(report, role):
    return [node["requests"] for node in report["nodes"] if node["role"] == role]


def test_the_report_adds_up_and_nothing_is_left(start_cluster):
    cluster = start_cluster(cache_size="8MiB")
    workload = "bench", "--zipf", 0, "--objects", 50, "--requests", 3000, "--sizes", 1000
    report = cluster.json(*workload, "--warmup", 1000, "--threads", 2, "--routing", "hash")
    assert (report["requests"], report["errors"], report["hit_ratio"]) == (2000, 0, 1)
    assert (sum(served(report, "cache")), sum(served(report, "storage"))) == (2000, 0)
    assert report["bytes_per_second"] * report["seconds"] == pytest.approx(2_000_000)
    assert 0 < report["latency_us"]["p50"] <= report["latency_us"]["p999"]
    assert "█" in cluster.run(*workload).stdout.decode()
    assert not cluster.run("ls").stdout


@pytest.mark.parametrize("size, requests", [(0, 500), ("4KiB", 2000), ("2.5MB", 80)])
def test_reads_stay_fresh_among_writes(cluster, size, requests):
    report = cluster.json("bench", "--zipf", 1, "--objects", 5, "--sizes", size, "--requests",
                          requests, "--writes", 0.3, "--threads", 2, "--concurrency", 8)
    assert report["errors"] == 0 and report["writes"] > 0


def start_long_bench(cluster):
    """Returns once it is reading, with the path of its only object."""
    bench = cluster.popen("bench", "--zipf", 0, "--objects", 1, "--duration", f"{PATIENCE}s",
                          "--concurrency", 1, "--json", stdout=PIPE, stderr=PIPE)
    wait_for(lambda: cluster.total("cache", "hits") > 0, "the reading phase")
    bucket = cluster.run("ls").stdout.split()[-1].decode()
    return bench, bucket + "/" + cluster.run("ls", bucket).stdout.split()[-1].decode()


def test_an_interrupt_still_cleans_up(start_cluster):
    cluster = start_cluster(cache_nodes=1)
    bench, _ = start_long_bench(cluster)
    bench.send_signal(signal.SIGINT)
    out, log = bench.communicate(timeout=PATIENCE)
    assert bench.returncode == 1 and b"interrupted" in log and json.loads(out)["errors"] == 0
    assert not cluster.run("ls").stdout


def test_a_changed_object_is_an_error(start_cluster):
    cluster = start_cluster(cache_nodes=1)
    bench, path = start_long_bench(cluster)
    cluster.put(path, bytes(4096))
    out, log = bench.communicate(timeout=2 * PATIENCE)
    assert bench.returncode == 1 and b"came back" in log and json.loads(out)["errors"] > 0


def hit_ratios(start_cluster, *workload):
    reports = [start_cluster(policy, cache_size="256KiB", policy=policy).json("bench", *workload)
               for policy in ("lru", "sacache-lru")]
    return [report["hit_ratio"] for report in reports]


@pytest.mark.bulky
def test_admission_beats_lru(start_cluster):
    lru, paper = hit_ratios(start_cluster, "--zipf", 0.9, "--objects", 2000, "--requests", 20000,
                            "--sizes", "web")
    assert paper >= 1.2 * lru


def test_admission_beats_lru_on_a_web_trace(start_cluster, traces):
    lru, paper = hit_ratios(start_cluster, "--trace", traces / "nasa_19950801.tr")
    assert paper >= 1.2 * lru


def test_objects_larger_than_the_caches(start_cluster):
    report = start_cluster(cache_size="4MiB").json(
        "bench", "--zipf", 1, "--objects", 2, "--requests", 4, "--sizes", "20MB")
    assert report["bytes_per_second"] * report["seconds"] == pytest.approx(80_000_000)


def test_a_registry_trace_replays(start_cluster, traces):
    report = start_cluster(cache_size="64MiB").json(
        "bench", "--trace", traces / "ibm_registry_dal09_1k.tr")
    assert (report["requests"], report["errors"]) == (999, 0)


@pytest.mark.parametrize("skew", [0.99, 1.2])
@pytest.mark.bulky
def test_adaptive_routing_evens_the_load_and_keeps_the_hits(start_cluster, skew):
    def bench(routing):
        cluster = start_cluster(routing, cache_nodes=16, cache_size="256KiB")
        report = cluster.json("bench", "--zipf", skew, "--objects", 20000, "--sizes", 512,
                              "--requests", 60000, "--routing", routing)
        loads = served(report, "cache")
        return max(loads) * len(loads) / sum(loads), report["hit_ratio"]

    (hashed, hashed_hits), (adaptive, adaptive_hits) = bench("hash"), bench("adaptive")
    assert hashed > 1.5 and adaptive <= 1.15
    assert adaptive_hits == pytest.approx(hashed_hits, abs=0.02)
