"""Misses, direct sends, and the size limit."""

import random

from harness import wait_for
from streams import ReadStream

MIB = 1 << 20


def store(cluster, size):
    data = random.Random(size).randbytes(size)
    cluster.run("mb", "box")
    cluster.put("box/key", data)
    return data


def test_concurrent_misses_share_one_fill(pb, start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1)
    data = store(cluster, 100_000)
    with ReadStream(pb, cluster, "cache-0") as stream:
        stream.send(*(stream.request("box/key", id=number) for number in range(50)))
        replies = [stream.receive() for _ in range(50)]
    assert {reply.id for reply in replies} == set(range(50))
    assert {reply.data for reply in replies} == {data}
    assert cluster.total("storage", "requests") == 1
    assert cluster.total("cache", "coalesced") == 49


def test_what_is_not_admitted_goes_straight_to_a_lone_reader(pb, start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1, cache_size="64KiB", policy="lru")
    data = store(cluster, 100_000)
    with ReadStream(pb, cluster, "cache-0") as cache, \
            ReadStream(pb, cluster, "storage-0") as storage:
        storage.control(pb.Control.PING)
        direct = pb.Direct(session=storage.receive().control.session)
        cache.send(*(cache.request("box/key", id=n, direct=direct) for n in (7, 8, 9)))
        first = storage.receive()
        assert (first.id, first.data) == (7, data)
        relayed = [cache.receive(), cache.receive()]
        assert [(reply.id, reply.data) for reply in relayed] == [(8, data), (9, data)]
    stats = cluster.stats()
    assert (stats["cache-0"]["direct_sends"], stats["cache-0"]["blocks"]) == (1, 0)
    assert stats["storage-0"]["requests"] == 2


def test_an_object_larger_than_the_caches_streams_within_their_limit(start_cluster):
    cluster = start_cluster(cache_nodes=2, cache_size="4MiB", policy="lru")
    data = store(cluster, 30 * MIB)
    assert cluster.get("box/key") == cluster.get("box/key") == data
    for name in cluster.names("cache"):
        node = cluster.stats()[name]
        assert node["evictions"] > 0
        assert node["payload_bytes"] < node["memory_bytes"] <= 4 * MIB


def test_every_thread_of_a_node_takes_a_share(start_cluster):
    cluster = start_cluster(cache_nodes=1, cache_size="64MiB", policy="lru")
    result = cluster.json("bench", "--zipf", 0, "--objects", 48, "--sizes", "1MiB",
                          "--warmup", 400, "--requests", 500)
    assert result["hit_ratio"] > 0.9


def test_a_storage_node_that_is_gone_or_frozen_is_named(start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1, lease="100ms")
    store(cluster, 10)
    cluster.freeze("storage-0")
    message = cluster.run("put", "box/key", "--timeout", "300ms", status=1).stderr
    assert "may or may not take effect: storage node storage-0" in message
    assert "no answer" in cluster.run("get", "box/key", "--timeout", "300ms", status=1).stderr
    cluster.kill("storage-0")
    for command in "get", "put", "rm", "ls":
        message = cluster.run(command, "box/key", status=1).stderr
        assert f"storage-0 at {cluster.address('storage-0')}" in message
        assert "Connection refused" in message


def test_one_message_may_ask_for_more_than_a_stream_may_queue(pb, start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1)
    data = store(cluster, MIB)
    with ReadStream(pb, cluster, "cache-0") as stream:
        wait_for(lambda: stream.read("box/key").hit, "a hit")
        stream.send(*(stream.request("box/key") for _ in range(300)))
        assert all(stream.receive().data == data for _ in range(300))


def test_a_node_of_another_cluster_serves_us_nothing(start_cluster, tmp_path):
    ours, theirs = (start_cluster(name, cache_nodes=1, storage_nodes=1) for name in "ab")
    data = store(ours, 10)
    store(theirs, 20)
    text = ours.file.read_text()
    for node in "cache-0", "storage-0":
        text = text.replace(ours.address(node), theirs.address(node))
        (tmp_path / f"{node}.yaml").write_text(text)
    assert ours.get("box/key", "--cluster", tmp_path / "cache-0.yaml") == data
    for command in "get", "rm":
        result = ours.run(command, "box/key", "--cluster", tmp_path / "storage-0.yaml", status=1)
        assert "another cluster" in result.stderr


def test_a_lost_store_does_not_pass_for_a_shorter_listing(start_cluster):
    cluster = start_cluster(cache_nodes=0, storage_nodes=2)
    store(cluster, 10)
    cluster.kill("storage-1")
    (cluster.dir / "storage-1").rename(cluster.dir / "unmounted")
    cluster.start("storage-1")
    assert "storage-1 lacks bucket box" in cluster.run("ls", "box", status=1).stderr
    cluster.run("mb", "box")
    cluster.run("ls", "box")
