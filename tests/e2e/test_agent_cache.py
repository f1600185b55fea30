"""The S3 agent's own cache serves hot objects alone, and never an old one."""

import random

import pytest

from harness import wait_for
from s3_support import MIB, Endpoint, agent


@pytest.fixture
def small(start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1, lease="1s")
    cluster.run("mb", "box")
    return cluster


def node_totals(cluster, metric):
    return cluster.total("cache", metric) + cluster.total("storage", metric)


def heat(cluster, s3, expected):
    """Reads the key until the agent asks no node about it."""
    def alone():
        before = node_totals(cluster, "requests")
        for _ in range(4):
            assert s3.request("GET", "/box/key").body == expected
        return node_totals(cluster, "requests") == before
    wait_for(alone, "the agent to hold the head")


@pytest.mark.parametrize("size", [0, 100, 3 * MIB])
def test_a_hot_object_is_served_alone_until_it_changes(small, size):
    s3 = Endpoint.of(small)
    for version in range(2):
        data = random.Random(version).randbytes(size + version)
        small.put("box/key", data)
        heat(small, s3, data)
    assert s3.request("GET", "/box/key", headers={"Range": "bytes=-1"}).body == data[-1:]
    small.run("rm", "box/key")
    assert s3.request("GET", "/box/key").status == 404


def test_a_copy_without_a_lease_is_checked_and_not_sent_again(small):
    s3 = Endpoint.of(small)
    small.put("box/key", b"old")
    assert s3.request("GET", "/box/key").body == b"old"
    sent = node_totals(small, "bytes")
    assert s3.request("GET", "/box/key").body == b"old"
    assert node_totals(small, "bytes") == sent
    small.put("box/key", b"new")
    assert s3.request("GET", "/box/key").body == b"new"


def test_a_frozen_agent_serves_nothing_old_when_it_wakes(small):
    s3 = Endpoint.of(small)
    small.put("box/key", b"old")
    heat(small, s3, b"old")
    with s3.connect() as (link, stream):
        small.freeze("agent")
        small.put("box/key", b"new")
        link.sendall(s3.head("GET", "/box/key", headers={"Connection": "close"}))
        small.thaw("agent")
        assert stream.read().endswith(b"\r\n\r\nnew")


def test_with_no_cache_every_read_goes_to_the_cluster(small):
    small.put("box/key", b"data")
    with agent(small, "--agent-cache", 0) as s3:
        for _ in range(10):
            assert s3.request("GET", "/box/key").body == b"data"
    assert node_totals(small, "bytes") >= 40
