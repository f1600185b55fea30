"""Keeps all the threads of every program busy at once, for tests/threads.sh."""

import itertools
import random
import socket
import urllib.request
from concurrent.futures import ThreadPoolExecutor

from harness import PATIENCE, wait_for
from s3_support import MIB, agent, read_response

SIZES = [0, 100, 9000, 70000, 300000, MIB + 1]
CLIENTS, REQUESTS = 6, 150


def use_objects(s3, seed):
    """Each key has a size of its own, and each version is one byte over and over."""
    rng = random.Random(seed)
    with s3.connect() as (link, stream):
        for _ in range(REQUESTS):
            key = int(rng.random() ** 2 * 4 * len(SIZES))
            size = SIZES[key % len(SIZES)]
            method = rng.choices(["GET", "PUT", "DELETE"], [40, 8, 1])[0]
            body = rng.randbytes(1) * size if method == "PUT" else b""
            link.sendall(s3.head(method, f"/box/{key}", len(body)) + body)
            response = read_response(stream)
            assert response.status in (200, 204, 404), response.body
            if (method, response.status) == ("GET", 200):
                assert response.body == response.body[:1] * size


def test_an_agent_with_several_threads(start_cluster, tmp_path):
    cluster = start_cluster(cache_nodes=1, cache_size="64MiB", storage_nodes=2)
    cluster.run("mb", "box")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        admin = f"127.0.0.1:{probe.getsockname()[1]}"
    with agent(cluster, "--threads", 3, "--agent-cache", "4MiB", "--admin-listen", admin,
               "--access-log", tmp_path / "access.log") as s3, ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(use_objects, s3, seed) for seed in range(CLIENTS)]
        while not all(client.done() for client in clients):
            for path in "/metrics", "/status.json":
                assert direct.open(f"http://{admin}{path}", timeout=PATIENCE).read()
            cluster.stats()
        for client in clients:
            client.result()
    assert len((tmp_path / "access.log").read_text().splitlines()) == CLIENTS * REQUESTS


def test_policies_tune_and_change_under_load(start_cluster):
    cluster = start_cluster(cache_nodes=1, cache_size="64MiB", storage_nodes=1)
    policies = itertools.cycle(["sacache-lru", "adaptsize", "wtinylfu", "sacache"])
    with ThreadPoolExecutor(1) as pool:
        bench = pool.submit(cluster.json, "bench", "--zipf", 0.8, "--objects", 3000, "--sizes",
                            "32KiB", "--requests", 20000, "--writes", 0.01, "--threads", 2,
                            "--timeout", "1m")
        while not bench.done():
            start = cluster.total("cache", "requests")
            wait_for(lambda: bench.done() or cluster.total("cache", "requests") > start + 5000,
                     "more requests", 4 * PATIENCE)
            cluster.run("record", "cache-0")
            cluster.run("policy", next(policies))
        assert bench.result()["errors"] == 0
