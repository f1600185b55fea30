#!/usr/bin/python3
"""Reads an object through a cache node, with code generated from proto/ and nothing else.

    mkdir stubs
    python3 -m grpc_tools.protoc -Iproto --python_out=stubs --grpc_python_out=stubs \\
        proto/sacache/v1/*.proto
    PYTHONPATH=stubs deploy/example_client.py HOST:PORT BUCKET KEY > FILE
"""

import sys
import zlib
from typing import Iterator

import grpc
from sacache.v1 import node_pb2, node_pb2_grpc, object_pb2, read_pb2, read_pb2_grpc

BLOCK_SIZE = 1 << 20
TIMEOUT = 30


def ask(cache: read_pb2_grpc.CacheStub, request: read_pb2.ReadRequest) -> read_pb2.ReadReply:
    """A fast client would keep one stream open, with many requests in flight."""
    batches = list(cache.Read(iter([read_pb2.ReadRequests(items=[request])]), timeout=TIMEOUT))
    reply = batches[0].items[0]
    if reply.code != object_pb2.OK:
        sys.exit(reply.message)
    if zlib.crc32(reply.data) != reply.crc32:
        sys.exit("a block came damaged")
    return reply


def blocks(cache: read_pb2_grpc.CacheStub, bucket: bytes, key: bytes) -> Iterator[bytes]:
    first = ask(cache, read_pb2.ReadRequest(bucket=bucket, key=key))
    yield first.data
    names = [object_pb2.BlockName(segment=segment.id, index=index)
             for segment in first.head.segments
             for index in range(-(-segment.size // BLOCK_SIZE))]
    for name in names[1:]:
        yield ask(cache, read_pb2.ReadRequest(block=name, slot=first.head.slot,
                                              read_length=first.head.size)).data


def main(address: str, bucket: str, key: str) -> None:
    with grpc.insecure_channel(address) as channel:
        for block in blocks(read_pb2_grpc.CacheStub(channel), bucket.encode(), key.encode()):
            sys.stdout.buffer.write(block)
        stats = node_pb2_grpc.NodeStub(channel).GetStats(node_pb2.GetStatsRequest(), TIMEOUT)
    print(f"{stats.name}: {stats.metrics['hits']:.0f} hits, {stats.metrics['misses']:.0f} misses",
          file=sys.stderr)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
