"""Bodies on their way to an origin, and what the tier keeps of them."""

import hashlib
import os
import re
import zlib

import pytest

from harness import wait_for
from load_support import tcp_sockets
from origin_proxy import answering, error, relay
from origin_support import (ALWAYS, begin_upload, front_of, methods, new_bucket, put_and_cache,
                            unhedged)
from s3_support import MIB, b64, md5, read_response

TRAILED = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


def crc32(data):
    return b64(zlib.crc32(data).to_bytes(4, "big"))


def with_trailer(s3, target, data, checksum):
    body = b"%x\r\n%s\r\n0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % (
        len(data), data, checksum.encode())
    headers = {"Content-Encoding": "aws-chunked,br", "x-amz-trailer": "x-amz-checksum-crc32",
               "x-amz-decoded-content-length": str(len(data))}
    return s3.head("PUT", target, len(body), headers, TRAILED) + body


def send_in_two(front, target, request):
    """The end waits until the origin has most of what came before it."""
    with front.s3.connect() as (link, stream):
        link.sendall(request[:-100])
        wait_for(lambda: len(front.proxy.arriving.get(target, b"")) > len(request) - MIB,
                 "the origin to get the body's start")
        link.sendall(request[-100:])
        return read_response(stream)


@pytest.mark.parametrize("size", [10, 2 * MIB])
def test_a_trailing_checksum_reaches_the_origin(front, size):
    target, data = f"/{front.bucket}/k", os.urandom(size)
    seen = front.proxy.inject(answering(200, {"ETag": '"e"'}), "PUT")
    request = with_trailer(front.s3, target, data, crc32(data))
    if size < MIB:
        assert front.s3.send(request).status == 200
        assert (seen.body, seen.headers["x-amz-checksum-crc32"]) == (data, crc32(data))
        assert seen.headers["content-encoding"] == "br"
    else:
        assert send_in_two(front, target, request).status == 200
        chunks = b"100000\r\n%s\r\n100000\r\n%s\r\n" % (data[:MIB], data[MIB:])
        assert seen.body == chunks + b"0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % crc32(data).encode()
        assert seen.headers["content-encoding"] == "aws-chunked,br"


def send_until_read(link, data):
    def queued():
        ports = {link.getsockname()[1], link.getpeername()[1]}
        return {end.unsent + end.unread for end in tcp_sockets()
                if {end.port, end.peer_port} == ports}

    link.sendall(data)
    wait_for(lambda: queued() == {0}, "the agent to read")


def test_the_end_is_read_of_a_body_whose_last_chunks_overrun_the_window(store, tmp_path):
    """The window is 2 MiB, and a frozen node does not widen it."""
    bucket, data = new_bucket(store), os.urandom(2 * MIB + 2048)
    chunks = [b"400\r\n%s\r\n" % data[at:at + 1024] for at in range(0, len(data), 1024)]
    end = b"0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % crc32(data).encode()
    headers = {"x-amz-trailer": "x-amz-checksum-crc32", "Expect": "100-continue",
               "x-amz-decoded-content-length": str(len(data))}
    with front_of(store, tmp_path / "front", cache_nodes=0, storage_nodes=1) as front, \
            front.s3.connect() as (link, stream):
        size = sum(map(len, chunks)) + len(end)
        link.sendall(front.s3.head("PUT", f"/{bucket}/k", size, headers, TRAILED))
        assert b" 100 " in stream.readline() and stream.readline() == b"\r\n"
        front.cluster.freeze("storage-0")
        try:
            send_until_read(link, b"".join(chunks[:-4]))
            send_until_read(link, b"".join(chunks[-4:]))
        finally:
            front.cluster.thaw("storage-0")
        link.sendall(end)
        assert read_response(stream).status == 200
    assert store.get(bucket, "k") == data


def test_a_store_that_knows_no_trailers_is_sent_none(store, tmp_path):
    def refuse_trailers(exchange):
        is_framed = "x-amz-trailer" in exchange.headers
        (error(400, "XAmzContentSHA256Mismatch") if is_framed else relay)(exchange)

    bucket, data = new_bucket(store), os.urandom(2 * MIB)
    with front_of(store, tmp_path / "front", cache_nodes=0, storage_nodes=1) as front:
        front.proxy.inject(refuse_trailers, "PUT", ALWAYS)
        for key, attempts in (("first", 2), ("second", 1)):
            request = with_trailer(front.s3, f"/{bucket}/{key}", data, crc32(data))
            assert send_in_two(front, f"/{bucket}/{key}", request).status == 200
            assert methods(front) == ["PUT"] * attempts and store.get(bucket, key) == data


@pytest.mark.parametrize("check", ["signature", "md5", "checksum", "trailer"])
@pytest.mark.parametrize("is_intact", [True, False])
def test_a_body_is_streamed_and_committed_only_if_it_passes(front, store, check, is_intact):
    target, data = f"/{front.bucket}/k", os.urandom(2 * MIB + 5)
    claimed = data if is_intact else b"other"
    request = {
        "signature": lambda: front.s3.head("PUT", target, len(data), {},
                                           hashlib.sha256(claimed).hexdigest()) + data,
        "md5": lambda: front.s3.head("PUT", target, len(data),
                                     {"Content-MD5": b64(bytes.fromhex(md5(claimed)))}) + data,
        "checksum": lambda: front.s3.head("PUT", target, len(data),
                                          {"x-amz-checksum-crc32": crc32(claimed)}) + data,
        "trailer": lambda: with_trailer(front.s3, target, data, crc32(claimed))}[check]()
    reply = send_in_two(front, target, request)
    if is_intact:
        assert reply.status == 200 and store.get(front.bucket, "k") == data
    else:
        assert reply.status == 400
        wait_for(lambda: any(cut.path == target for cut in front.proxy.cut_short), "the cut")
        assert not front.proxy.take()


def test_a_body_of_unknown_length_is_sent_with_one(front, store):
    data = os.urandom(9 * MIB)
    head = front.s3.head("PUT", f"/{front.bucket}/k", None, {"Transfer-Encoding": "chunked"})
    assert front.s3.send(head + b"%x\r\n%s\r\n0\r\n\r\n" % (len(data), data)).status == 200
    assert store.get(front.bucket, "k") == data


def test_a_slow_upload_holds_up_no_other_write_of_its_key(front, store):
    target, data = f"/{front.bucket}/k", os.urandom(10 * MIB)
    with front.s3.connect() as (link, stream):
        link.sendall(front.s3.head("PUT", target, len(data)) + data[:-1])
        wait_for(lambda: len(front.proxy.arriving.get(target, b"")) > 9 * MIB, "the upload")
        put_and_cache(front, front.bucket, "k", b"quick")
        link.sendall(data[-1:])
        assert read_response(stream).status == 200
    assert store.get(front.bucket, "k") == front.s3.get(front.bucket, "k") == data


def test_a_body_larger_than_memory_keeps_is_retried(front, store):
    data = os.urandom(11 * MIB + 1)
    front.proxy.inject(error(500, "InternalError"), "PUT")
    assert front.s3.request("PUT", f"/{front.bucket}/k", data).status == 200
    assert store.get(front.bucket, "k") == data


def test_the_guard_asks_for_the_etag_only_when_its_guess_is_refused(front, store):
    def guards():
        return [(request.method, request.headers["if-none-match"] or
                 (request.headers["if-match"] or "").strip('"'))
                for request in unhedged(front) if request.method != "GET"]

    put_and_cache(front, front.bucket, "teaches", b"the form of If-Match")
    store.put(front.bucket, "read", b"0")
    front.s3.get(front.bucket, "read")
    front.proxy.take()
    for key, data in (("k", b"1"), ("k", b"2"), ("read", b"3")):
        front.s3.put(front.bucket, key, data)
    assert guards() == [("PUT", "*"), ("PUT", md5(b"1")), ("PUT", md5(b"0"))]
    store.put(front.bucket, "k", b"behind")
    front.s3.put(front.bucket, "k", b"4")
    assert guards() == [("PUT", md5(b"2")), ("HEAD", ""), ("PUT", md5(b"behind"))]


@pytest.mark.parametrize("sizes", [[4096], [3 * MIB + 1], [10 * MIB + 1], [5 * MIB + 3, MIB + 7]])
def test_the_first_read_of_what_was_written_fetches_no_body(front, sizes):
    def blocks():
        return front.cluster.total("storage", "origin_tier_blocks")

    parts, before = [os.urandom(size) for size in sizes], blocks()
    if len(parts) == 1:
        front.s3.put(front.bucket, "k", parts[0], Metadata={"a": "b"})
    else:
        front.s3.boto.complete_multipart_upload(**begin_upload(front.s3, front.bucket, *parts))
    # A read waits for them only for a lease, which is short here.
    wait_for(lambda: blocks() >= before + sum(sizes) / MIB, "the blocks")
    front.proxy.take()
    read = front.s3.boto.get_object(Bucket=front.bucket, Key="k")
    assert read["Body"].read() == b"".join(parts) and methods(front) == ["HEAD"]
    assert read["Metadata"] == ({"a": "b"} if len(parts) == 1 else {})


def test_an_upload_is_kept_although_its_completion_gives_no_etag(front):
    def as_ceph_16(exchange):
        answer = exchange.forward()
        answer.body = re.sub(b"<ETag>[^<]*", b"<ETag>", answer.body)
        exchange.answer(**vars(answer))

    upload = begin_upload(front.s3, front.bucket, b"data")
    front.proxy.inject(as_ceph_16, "POST")
    assert front.s3.boto.complete_multipart_upload(**upload)["ETag"] == ""
    front.proxy.take()
    assert front.s3.get(front.bucket, "k") == b"data" and methods(front) == ["HEAD"]


@pytest.mark.parametrize("size", [10, 2 * MIB + 1])
def test_what_the_command_wrote_is_kept_too(front, size):
    data = os.urandom(size)
    front.cluster.put(f"{front.bucket}/k", data)
    front.proxy.take()
    assert front.s3.get(front.bucket, "k") == data and methods(front) == ["HEAD"]


def test_what_was_written_is_not_served_once_it_has_been_replaced(front, store):
    front.s3.put(front.bucket, "k", b"ours")
    store.put(front.bucket, "k", b"else")
    assert front.s3.get(front.bucket, "k") == b"else"


def test_a_part_that_was_replaced_at_the_origin_is_not_served(front, store):
    upload = begin_upload(front.s3, front.bucket, b"ours")
    where = {name: upload[name] for name in ("Bucket", "Key", "UploadId")}
    part = store.boto.upload_part(**where, PartNumber=1, Body=b"else")
    upload["MultipartUpload"]["Parts"][0]["ETag"] = part["ETag"]
    front.s3.boto.complete_multipart_upload(**upload)
    assert front.s3.get(front.bucket, "k") == b"else"


def test_an_entry_can_keep_writes_out_of_the_tier(front):
    front.s3.put(front.unfenced, "unkept", b"data")
    front.proxy.take()
    assert front.s3.get(front.unfenced, "unkept") == b"data" and front.proxy.drawn() >= 4


def test_an_object_under_a_customers_key_is_neither_cached_nor_logged(front):
    secret, data = b64(os.urandom(32)), os.urandom(64)
    headers = {"x-amz-server-side-encryption-customer-algorithm": "AES256",
               "x-amz-server-side-encryption-customer-key": secret}
    front.proxy.inject(answering(200, {"ETag": '"e"'}, b""), "PUT")
    front.proxy.inject(answering(200, {"ETag": '"e"'}, data), "GET", ALWAYS)
    assert front.s3.request("PUT", f"/{front.bucket}/k", data, headers).status == 200
    for _ in range(2):
        assert front.s3.request("GET", f"/{front.bucket}/k", headers=headers).body == data
    assert [(request.method, request.headers["x-amz-server-side-encryption-customer-key"])
            for request in front.proxy.take()] == [("PUT", secret), *[("GET", secret)] * 2]
    front.proxy.heal()
    front.proxy.inject(answering(200, {"ETag": '"e"', "Content-Length": len(data)}), "HEAD")
    front.proxy.inject(error(400, "InvalidRequest"), "GET", ALWAYS)
    assert front.s3.request("GET", f"/{front.bucket}/k").status == 400
    assert secret not in front.cluster.log()


def test_a_body_that_just_fills_the_window_ends(front):
    """8 MiB is also the size of boto3's parts."""
    data = os.urandom(8 * MIB)
    for _ in range(3):
        assert front.s3.request("PUT", f"/{front.bucket}/k", data).status == 200
    assert front.s3.get(front.bucket, "k") == data
