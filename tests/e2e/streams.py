"""Talks to single nodes over gRPC, so that a test chooses which node serves a read."""

import queue

import grpc

from harness import PATIENCE


def channel(cluster, name):
    return grpc.insecure_channel(cluster.address(name), options=[
        ("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)])


class ReadStream:
    """A Read stream to a cache node or a storage node."""

    def __init__(self, pb, cluster, name):
        self.pb = pb
        self.channel = channel(cluster, name)
        self.outbox = queue.Queue()
        stub = pb.CacheStub if name.startswith("cache") else pb.StorageStub
        self.call = stub(self.channel).Read(iter(self.outbox.get, None), timeout=PATIENCE)
        self.replies = (item for batch in self.call for item in batch.items)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.outbox.put(None)
        self.channel.close()

    def send(self, *requests):
        self.outbox.put(self.pb.ReadRequests(items=requests))

    def receive(self):
        return next(self.replies)

    def request(self, path, **fields):
        bucket, key = path.encode().split(b"/", 1)
        return self.pb.ReadRequest(bucket=bucket, key=key, **fields)

    def read(self, path, **fields):
        self.send(self.request(path, **fields))
        return self.receive()

    def control(self, kind, **fields):
        self.send(self.pb.ReadRequest(control=self.pb.Control(kind=kind, **fields)))
