"""Caches that die or freeze under load cost time, and little of it, but never a read."""

import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from harness import SOAK, wait_for
from load_support import host_and_port, tcp_sockets
from s3_support import MIB, Endpoint, agent, read_response

LEASE = 2 if SOAK else 1
ROUNDS = 5 if SOAK else 1
SIZES = [0, MIB, 3 * MIB] + [1000 * number for number in range(1, 30)]
OBJECTS = {f"/box/{size}": random.Random(size).randbytes(size) for size in SIZES}

# The agent's cache is too small for all the objects, so the cache nodes still get reads.
with_and_without_agent_cache = pytest.mark.parametrize("agent_cache", ["256KiB"] + [0] * SOAK)


def filled(start_cluster, **flags):
    cluster = start_cluster(cache_nodes=3, storage_nodes=1, policy="lru", lease=f"{LEASE}s",
                            **flags)
    cluster.run("mb", "box")
    s3 = Endpoint.of(cluster)
    for target, data in OBJECTS.items():
        assert s3.request("PUT", target, data).status == 200
    return cluster, s3


class Readers:
    """Each reads all the objects over and over, on one connection and with no retries."""

    def __init__(self, s3, count=4):
        self.s3, self.stopping = s3, threading.Event()
        self.passes, self.seconds = [0] * count, []
        self.pool = ThreadPoolExecutor(count)
        self.futures = [self.pool.submit(self.read, number) for number in range(count)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self.pool.shutdown()
        self.check()
        print(f"{len(self.seconds)} reads, {sum(s > 0.5 for s in self.seconds)} of over 0.5 s, "
              f"longest {max(self.seconds):.3f} s")

    def read(self, number):
        heads = [(self.s3.head("GET", target), data) for target, data in OBJECTS.items()]
        random.Random(number).shuffle(heads)
        with self.s3.connect() as (link, replies):
            while not self.stopping.is_set():
                for head, data in heads:
                    began = time.monotonic()
                    link.sendall(head)
                    response = read_response(replies)
                    self.seconds.append(time.monotonic() - began)
                    is_right = (response.status, response.body) == (200, data)
                    assert is_right, f"a read failed: {response.error}"
                self.passes[number] += 1
                self.stopping.wait(0 if SOAK else 0.02)

    def check(self):
        for future in self.futures:
            if future.done():
                future.result()

    def go_on(self, passes=50 if SOAK else 2):
        """Returns when each has read everything from start to end since the call."""
        goals = [done + passes for done in self.passes]
        wait_for(lambda: self.check() or all(map(int.__ge__, self.passes, goals)), "the readers")


def wait_until_used(cluster, readers, name):
    def hits():
        readers.check()
        return cluster.json("stats", name)["nodes"][0]["hits"]
    before = hits()
    wait_for(lambda: hits() > before + 20, f"{name} to be used")


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        wait_for(lambda: all("State:\tT" in status.read_text()
                             for status in Path(f"/proc/{pid}/task").glob("*/status")), "a stop")
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@with_and_without_agent_cache
def test_killing_one_cache_node_or_all_fails_no_read(start_cluster, agent_cache):
    cluster, s3 = filled(start_cluster, agent_cache=agent_cache)
    names = cluster.names("cache")
    with Readers(s3) as readers:
        for _ in range(ROUNDS):
            wait_until_used(cluster, readers, names[0])
            for victims in names[:1], names[1:]:
                for name in victims:
                    cluster.kill(name)
                readers.go_on()
            for name in names:
                cluster.start(name)
            for name in names:
                wait_until_used(cluster, readers, name)
    assert max(readers.seconds) < 1 or not SOAK


def unread_by(address):
    """The bytes that wait in each connection to the address."""
    port = host_and_port(address)[1]
    return {end.peer_port: end.unread for end in tcp_sockets() if end.port == port}


@with_and_without_agent_cache
def test_a_frozen_cache_node_is_avoided_until_it_wakes(start_cluster, agent_cache):
    cluster, s3 = filled(start_cluster, agent_cache=agent_cache)

    def is_left_alone():
        before = unread_by(cluster.address(name))
        readers.go_on(2)
        return before and unread_by(cluster.address(name)) == before

    with Readers(s3) as readers:
        for number in range(ROUNDS):
            name = f"cache-{number % 3}"
            wait_until_used(cluster, readers, name)
            with frozen(cluster.pid(name)):
                wait_for(is_left_alone, f"{name} to be avoided")
                readers.go_on()
            wait_until_used(cluster, readers, name)
    if SOAK:
        assert max(readers.seconds) < 1, "a read was delayed too long"
        assert sum(s > 0.5 for s in readers.seconds) <= ROUNDS * len(readers.passes)


def test_frozen_cache_nodes_are_found_together(start_cluster):
    """A read waits for one of them, and would then wait for the next, unless that is being checked
    meanwhile. The third shows that: no read of this one block ever goes to it."""
    cluster, _ = filled(start_cluster)
    names = cluster.names("cache")
    with agent(cluster, "--threads", 1, "--agent-cache", 0) as s3, ExitStack() as stack:
        before = [set(unread_by(cluster.address(name))) for name in names]
        for name in names:
            stack.enter_context(frozen(cluster.pid(name)))
        began = time.monotonic()
        assert s3.request("GET", "/box/1000").body == OBJECTS["/box/1000"]
        seconds = time.monotonic() - began
        print(f"the read took {seconds:.3f} s")
        assert all(set(unread_by(cluster.address(name))) - old for name, old in zip(names, before))
        assert seconds < 1 or not SOAK, "the read waited twice"


def test_a_command_reads_past_frozen_and_dead_cache_nodes(start_cluster):
    cluster, _ = filled(start_cluster)
    target = f"/box/{3 * MIB}"
    for lose, name in zip((cluster.freeze, cluster.kill, cluster.freeze), cluster.names("cache")):
        lose(name)
        assert cluster.get(target[1:]) == OBJECTS[target]


@pytest.mark.parametrize("holder", ["cache node", "agent"])
def test_a_frozen_holder_delays_writes_for_one_lease(start_cluster, holder):
    cluster = start_cluster(cache_nodes=int(holder == "cache node"), storage_nodes=1, policy="lru",
                            lease=f"{LEASE}s", agent_cache=0)
    cluster.run("mb", "box")
    writer, targets = Endpoint.of(cluster), ["/box/a", "/box/b", "/box/c"]

    def put(target, data):
        began = time.monotonic()
        assert writer.request("PUT", target, data).status == 200, "a write failed"
        return time.monotonic() - began

    def read_all():
        return {reader.request("GET", target).body for target in targets}

    def all_are_held():
        before = cluster.total("storage", "requests")
        return read_all() == {old} and cluster.total("storage", "requests") == before

    with agent(cluster, "--agent-cache", MIB * (holder == "agent")) as reader:
        for number in range(ROUNDS):
            old, new = b"old %d" % number, b"new %d" % number
            for target in targets:
                put(target, old)
            wait_for(all_are_held, "the heads to be held")
            with frozen(reader.pid if holder == "agent" else cluster.pid("cache-0")):
                first, *later = [put(target, new) for target in targets]
                assert writer.get("box", "a") == new
            assert read_all() == {new}
            print(f"the first write took {first:.3f} s, and the later at most {max(later):.3f} s")
            if SOAK:
                assert first < LEASE + 0.1 and max(later) < LEASE / 4, "a write was delayed more"
