"""The nodes' gRPC surface: health, and what they do with bad requests."""

import ctypes
import os
import zlib

import grpc
import pytest

from harness import PATIENCE
from streams import ReadStream, channel

STREAMS = [("cache-0", "/sacache.v1.Cache/Read"), ("storage-0", "/sacache.v1.Storage/Read"),
           ("storage-0", "/sacache.v1.Storage/Apply")]


def refusal(cluster, name, method, message, **options):
    with channel(cluster, name) as link, pytest.raises(grpc.RpcError) as raised:
        list(link.stream_stream(method)(iter([message]), timeout=PATIENCE, **options))
    assert cluster.stats()[name]["up"]
    return raised.value


@pytest.mark.parametrize("name", ["cache-0", "storage-0"])
def test_every_node_answers_the_health_service(pb, cluster, name):
    serving = pb.HealthCheckResponse.SERVING
    with channel(cluster, name) as link:
        health = pb.HealthStub(link)
        assert health.Check(pb.HealthCheckRequest()).status == serving
        assert health.Check(pb.HealthCheckRequest(service="sacache.v1.Node")).status == serving
        assert next(health.Watch(pb.HealthCheckRequest())).status == serving
        with pytest.raises(grpc.RpcError) as raised:
            health.Check(pb.HealthCheckRequest(service="other"))
        assert raised.value.code() == grpc.StatusCode.NOT_FOUND


@pytest.mark.parametrize("name, method", STREAMS + [("cache-0", "/sacache.v1.Tuning/SetPolicy")])
def test_a_malformed_message_ends_only_its_call(cluster, name, method):
    error = refusal(cluster, name, method, b"\x0a\x7fcut short")
    assert error.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert "malformed message" in error.details()


@pytest.mark.parametrize("name, method", STREAMS)
def test_an_oversize_or_compressed_message_is_refused(cluster, name, method):
    assert refusal(cluster, name, method, bytes(5 << 20)).code() == \
        grpc.StatusCode.RESOURCE_EXHAUSTED
    error = refusal(cluster, name, method, b"\x0a\x00" * 1000, compression=grpc.Compression.Gzip)
    assert error.code() == grpc.StatusCode.UNIMPLEMENTED


def test_an_unknown_method_is_unimplemented(cluster):
    error = refusal(cluster, "cache-0", "/sacache.v1.Storage/Apply", b"")
    assert error.code() == grpc.StatusCode.UNIMPLEMENTED


@pytest.mark.parametrize("name", ["cache-0", "storage-0"])
def test_a_bad_read_is_answered_and_the_stream_goes_on(pb, cluster, name):
    segment = pb.BlockName(segment=bytes(16))
    cases = [
        (pb.ReadRequest(), "bucket name"),
        (pb.ReadRequest(bucket=b"box", key=bytes(1025)), "1024 bytes"),
        (pb.ReadRequest(bucket=b"\xff\n\xff", key=b"key"), "\\xff\\x0a"),
        (pb.ReadRequest(bucket=b"box", key=b"key", known_version=b"1"), "a version has"),
        (pb.ReadRequest(block=pb.BlockName(segment=b"short")), "segment id"),
        (pb.ReadRequest(block=segment, slot=4096), "slots end"),
        (pb.ReadRequest(block=segment, key=b"key"), "not both"),
    ]
    with ReadStream(pb, cluster, name) as stream:
        for request, cause in cases:
            stream.send(request)
            reply = stream.receive()
            assert reply.code == pb.INVALID and cause in reply.message


def test_a_key_is_refused_by_a_node_that_does_not_own_it(pb, cluster, bucket):
    codes = set()
    for name in cluster.names("storage"):
        with ReadStream(pb, cluster, name) as stream:
            codes.add(stream.read(f"{bucket}/key").code)
    assert codes == {pb.NO_SUCH_KEY, pb.WRONG_NODE}


def test_a_write_is_checked_and_applied_once(pb, start_cluster):
    cluster = start_cluster(cache_nodes=0, storage_nodes=1)
    cluster.run("mb", "box")

    def put(data, crc32):
        segment = os.urandom(16)
        head = pb.Head(size=len(data), segments=[pb.Segment(id=segment, size=len(data))])
        return pb.StoreRequest(bucket=b"box", key=b"key", write_id=os.urandom(16), data=data,
                               crc32=crc32, block=pb.BlockName(segment=segment),
                               put=pb.Put(head=head))

    with channel(cluster, "storage-0") as link:
        def apply(request):
            [batch] = pb.StorageStub(link).Apply(iter([pb.StoreRequests(items=[request])]))
            return batch.items[0]

        first = put(b"first", zlib.crc32(b"first"))
        version = apply(first).written.version
        assert apply(put(b"second", zlib.crc32(b"second"))).code == pb.OK
        assert apply(first).written.version == version
        assert apply(put(b"third", 0)).code == pb.CORRUPT
        assert apply(pb.StoreRequest(bucket=b"box", key=b"key")).code == pb.INVALID
    assert cluster.get("box/key") == b"second"


def test_a_small_message_that_unpacks_to_a_huge_one_is_refused(pb, cluster):
    put = pb.Put(head=pb.Head.FromString(b"\x32\x00" * 1_000_000))
    message = pb.StoreRequests(items=[pb.StoreRequest(put=put)]).SerializeToString()
    error = refusal(cluster, "storage-0", "/sacache.v1.Storage/Apply", message)
    assert error.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_a_node_stops_cleanly_under_many_health_watches(pb, start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1)
    with channel(cluster, "cache-0") as link:
        watches = [pb.HealthStub(link).Watch(pb.HealthCheckRequest()) for _ in range(200)]
        assert {next(watch).status for watch in watches} == {pb.HealthCheckResponse.SERVING}
        cluster.stop()


def test_keys_are_placed_as_the_contract_says(pb, cluster, bucket):
    """Stored data is found by these hashes, so they can never change."""
    xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    xxh3.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64
    xxh3.restype = ctypes.c_uint64
    for path in (f"{bucket}/{number}" for number in range(8)):
        cluster.put(path, b"data")
        slot = xxh3(path.encode(), len(path), 0) % 4096
        owner = max(cluster.names("storage"), key=lambda name: xxh3(name.encode(), len(name), slot))
        with ReadStream(pb, cluster, owner) as stream:
            reply = stream.read(path)
        assert (reply.data, reply.head.slot) == (b"data", slot)
