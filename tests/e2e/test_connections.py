"""The connections between processes: how many there are, and how they find their peers."""

import os
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingTCPServer

import pytest
import yaml

from harness import wait_for
from load_support import host_and_port, tcp_sockets
from s3_support import agent


def connections(pid, address):
    """How many open connections the process has to that address."""
    inodes = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        try:
            inodes.add(os.readlink(descriptor)[len("socket:["):-1])
        except FileNotFoundError:
            continue
    port = host_and_port(address)[1]
    return sum(end.peer_port == port and end.inode in inodes for end in tcp_sockets())


def configure(cluster, threads, **settings):
    """Stops the cache node, and gives it so many threads."""
    cluster.kill("cache-0", signal.SIGTERM)
    cluster.config["cache-nodes"][0] |= {"threads": threads, "size": "1GiB"}
    cluster.file.write_text(yaml.safe_dump(cluster.config | settings))


@pytest.mark.parametrize("settings, most", [({}, 8), ({"connections": 2}, 2)])
def test_many_threads_share_few_connections(start_cluster, settings, most):
    cluster = start_cluster(cache_nodes=1)
    cluster.run("mb", "few")
    configure(cluster, 32, **settings)
    cluster.start("cache-0")
    cache, storage = cluster.address("cache-0"), cluster.address("storage-0")
    with agent(cluster, "--threads", 32, "--agent-cache", 0) as s3:
        assert connections(s3.pid, cache) == 0
        keys = [f"key-{number}" for number in range(64)]
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(lambda key: s3.request("PUT", f"/few/{key}", body=key.encode()), keys))
            bodies = list(pool.map(lambda key: s3.request("GET", f"/few/{key}").body, keys * 8))
        assert bodies == [key.encode() for key in keys] * 8
        assert 1 < connections(s3.pid, cache) <= most
        assert 1 < connections(s3.pid, storage) <= most
        assert connections(cluster.pid("cache-0"), storage) <= most


def test_a_storage_node_sends_large_blocks_on_its_other_threads(start_cluster):
    cluster = start_cluster(cache_nodes=0)
    cluster.kill("storage-0", signal.SIGTERM)
    cluster.config["storage-nodes"][0]["threads"] = 5
    cluster.file.write_text(yaml.safe_dump(cluster.config))
    cluster.start("storage-0")
    data = os.urandom(20 << 20)
    cluster.run("mb", "large")
    cluster.put("large/key", data)
    with ThreadPoolExecutor(4) as pool:
        assert all(got == data for got in pool.map(cluster.get, ["large/key"] * 4))
    threads = Path(f"/proc/{cluster.pid('storage-0')}/task").iterdir()
    assert [(thread / "comm").read_text() for thread in threads].count("transport\n") == 4


@pytest.fixture(scope="module")
def resolver(tmp_path_factory):
    library = tmp_path_factory.mktemp("resolver") / "resolver.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-D_GNU_SOURCE", "-o", library,
                    Path(__file__).with_name("resolver.c")], check=True)
    return library


def name_the_storage_node(cluster, resolver, name, threads=1):
    """Restarts the cache node, for which the storage node then has this name. Returns the file
    that counts its lookups."""
    configure(cluster, threads)
    address = cluster.address("storage-0")
    lookups, file = cluster.dir / "lookups", cluster.dir / "named.yaml"
    lookups.write_text("")
    file.write_text(cluster.file.read_text().replace(address, address.replace("127.0.0.1", name)))
    cluster.env = {"LD_PRELOAD": str(resolver), "LOOKUP_LOG": str(lookups), "ASAN_OPTIONS":
                   os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"}
    cluster.by_hand["cache-0"] = cluster.spawn("sacache-cachenode", "--name", "cache-0",
                                               "--cluster", file)
    cluster.env = {}
    return lookups


def has_lease(cluster):
    return cluster.json("stats", "storage-0")["nodes"][0]["holders"] > 0


def test_a_slow_name_lookup_is_slow_once(start_cluster, resolver):
    cluster = start_cluster(cache_nodes=1)
    lookups = name_the_storage_node(cluster, resolver, "slow.test")
    wait_for(lambda: has_lease(cluster), "a lease", timeout=40)
    assert lookups.read_text() == "."


def test_a_names_second_address_is_tried_when_its_first_is_silent(start_cluster, resolver):
    cluster = start_cluster(cache_nodes=1)
    with socket.create_server(("127.0.0.2", int(cluster.address("storage-0").split(":")[1]))):
        name_the_storage_node(cluster, resolver, "two.test")
        wait_for(lambda: has_lease(cluster), "a lease", timeout=40)


@contextmanager
def hanging_up(address):
    """Emulates a far host, at which an attempt to connect takes 0.3 s to fail."""
    class Handler(BaseRequestHandler):
        def handle(self):
            time.sleep(0.3)

    class Server(ThreadingTCPServer):
        allow_reuse_address, request_queue_size = True, 64

    with Server(("127.0.0.1", int(address.split(":")[1])), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield
        finally:
            server.shutdown()


@pytest.mark.parametrize("dead_node", [nullcontext, hanging_up])
def test_the_threads_of_a_process_look_up_a_dead_node_together(start_cluster, resolver, dead_node):
    cluster = start_cluster(cache_nodes=1)
    cluster.kill("storage-0", signal.SIGTERM)
    with dead_node(cluster.address("storage-0")):
        began = time.monotonic()
        lookups = name_the_storage_node(cluster, resolver, "dead.test", threads=16)
        # Each of the first 8 connections makes one, and after that there is one a second.
        wait_for(lambda: len(lookups.read_text()) >= 12, "lookups")
        assert len(lookups.read_text()) <= 9 + time.monotonic() - began
    cluster.start("storage-0")
    wait_for(lambda: has_lease(cluster), "a lease")
