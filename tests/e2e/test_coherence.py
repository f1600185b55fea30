"""Once a write is acknowledged, no node serves what it replaced."""

import signal
import subprocess

import pytest

from harness import wait_for
from streams import ReadStream


@pytest.fixture
def small(start_cluster):
    cluster = start_cluster(cache_nodes=2, storage_nodes=1, lease="1s", policy="lru")
    cluster.run("mb", "box")
    cluster.put("box/key", b"old")
    return cluster


def warm(stream, path="box/key"):
    return wait_for(lambda: (reply := stream.read(path)).hit and reply, "a hit")


def test_a_put_or_delete_reaches_every_cache_node(pb, small):
    with ReadStream(pb, small, "cache-0") as a, ReadStream(pb, small, "cache-1") as b:
        assert warm(a).data == warm(b).data == b"old"
        small.put("box/key", b"new")
        assert a.read("box/key").data == b.read("box/key").data == b"new"
        warm(a)
        assert b.read("box/key", head_only=True).head.size == 3
        small.run("rm", "box/key")
        assert a.read("box/key").code == pb.NO_SUCH_KEY
        assert b.read("box/key", head_only=True).code == pb.NO_SUCH_KEY


def test_a_frozen_cache_node_serves_nothing_old_when_it_wakes(pb, small):
    small.put("box/other", b"kept")
    with ReadStream(pb, small, "cache-0") as stream:
        warm(stream)
        warm(stream, "box/other")
        small.freeze("cache-0")
        small.put("box/key", b"new")
        stream.send(stream.request("box/key"))
        small.thaw("cache-0")
        assert stream.receive().data == b"new"

        # Its other head is revalidated, and the block is not fetched again.
        sent = small.total("storage", "bytes")
        assert warm(stream, "box/other").data == b"kept"
        assert small.total("storage", "bytes") == sent
        assert small.stats()["cache-0"]["revalidations"] >= 1


def test_a_restarted_storage_node_has_its_objects_and_forgets_no_holder(pb, small):
    with ReadStream(pb, small, "cache-0") as stream:
        warm(stream)
        small.freeze("cache-0")
        small.kill("storage-0")
        small.start("storage-0")
        assert small.get("box/key") == b"old"
        small.put("box/key", b"new")
        small.thaw("cache-0")
        reply = wait_for(lambda: (r := stream.read("box/key")).code == pb.OK and r, "an answer")
        assert reply.data == b"new"


def test_a_write_waits_for_a_holder_and_holds_nothing_meanwhile(pb, start_cluster):
    cluster = start_cluster(cache_nodes=0, storage_nodes=1, lease="1m")
    cluster.run("mb", "box")
    cluster.put("box/key", b"old")
    with ReadStream(pb, cluster, "storage-0") as holder:
        holder.control(pb.Control.RENEW)
        assert holder.receive().control.kind == pb.Control.GRANT
        assert holder.read("box/key").held
        with cluster.popen("rm", "box/key") as remove:
            invalidation = holder.receive().control
            assert invalidation.kind == pb.Control.INVALIDATE
            meanwhile = holder.read("box/key")
            assert (meanwhile.data, meanwhile.held, remove.poll()) == (b"old", False, None)
            holder.control(pb.Control.ACKNOWLEDGE, sequence=invalidation.sequence)
            assert remove.wait() == 0
        assert holder.read("box/key").code == pb.NO_SUCH_KEY


def test_a_fill_in_flight_does_not_bring_a_deleted_key_back(pb, start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1, emulate_disk="1s,200MB/s")
    cluster.run("mb", "box")
    cluster.put("box/key", b"old")
    with ReadStream(pb, cluster, "cache-0") as stream:
        stream.send(stream.request("box/key", id=1))
        wait_for(lambda: cluster.total("storage", "requests") == 1, "the fill to start")
        cluster.run("rm", "box/key")
        stream.send(stream.request("box/key", id=2))
        codes = {reply.id: reply.code for reply in (stream.receive(), stream.receive())}
        assert codes[2] == stream.read("box/key").code == pb.NO_SUCH_KEY


def test_a_long_read_ends_on_the_version_that_it_began_with(small):
    old, new = b"o" * (24 << 20), b"n" * (24 << 20)
    small.put("box/key", old)
    with small.popen("get", "box/key", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as get:
        data = get.stdout.read(1)
        small.put("box/key", new)
        data += get.stdout.read()
        assert old.startswith(data)
        assert data == old if get.wait() == 0 else b"replaced" in get.stderr.read()
    assert small.get("box/key") == new


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_reads_among_writes_stay_fresh_while_a_cache_node_goes(start_cluster, how):
    """`bench` fails if a read returns a version older than an acknowledged write."""
    cluster = start_cluster(lease="500ms")
    with cluster.popen("bench", "--zipf", 1, "--objects", 20, "--writes", 0.1, "--threads", 2,
                       "--duration", "3s", stdout=subprocess.PIPE) as bench:
        wait_for(lambda: cluster.total("cache", "hits") > 0 or bench.poll() is not None, "hits")
        cluster.kill("cache-1", how)
        assert bench.wait() == 0
    assert cluster.total("cache", "invalidations") > 0
