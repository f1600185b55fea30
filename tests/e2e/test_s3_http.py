"""Connections: reuse, limits, backpressure, TLS and the access log."""

import json
import os
import select
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from load_support import resident
from s3_support import MIB, Endpoint, agent, read_response


def test_pipelined_requests_are_answered_in_order(s3, bucket):
    target, bodies = f"/{bucket}/k", [os.urandom(size) for size in (10, 3000, 0, 7)]
    with s3.connect() as (link, replies):
        link.sendall(b"".join(s3.head("PUT", target, len(body)) + body + s3.head("HEAD", target) +
                              s3.head("GET", target + "x") + s3.head("GET", target)
                              for body in bodies))
        for body in bodies:
            assert read_response(replies).status == 200
            assert read_response(replies, "HEAD").headers["Content-Length"] == str(len(body))
            assert read_response(replies).error == (404, "NoSuchKey")
            assert read_response(replies).body == body


def test_expect_continue(s3, bucket):
    expect = {"Expect": "100-continue"}
    with s3.connect() as (link, replies):
        for body in (b"", b"data"):
            link.sendall(s3.head("PUT", f"/{bucket}/k", len(body), expect))
            assert read_response(replies).status == 100
            link.sendall(body)
            assert read_response(replies).status == 200
        link.sendall(s3.head("PUT", f"/{bucket}/k", 4, expect, signed=False))
        assert read_response(replies).status == 403
        assert replies.read() == b""


def test_chunked_transfer_coding(s3, bucket):
    head = s3.head("PUT", f"/{bucket}/k", None, {"Transfer-Encoding": "chunked"})
    assert s3.send(head + b"2\r\nab\r\n1\r\nc\r\n0\r\n\r\n").status == 200
    assert s3.send(head + b"2\r\nxy\r\nzz\r\n").error == (400, "IncompleteBody")
    twice = head[:-2] + b"Transfer-Encoding: chunked\r\n\r\n"
    for ambiguous in (head.replace(b"HTTP/1.1", b"HTTP/1.0"), twice):
        assert s3.send(ambiguous + b"0\r\n\r\n").error == (400, "BadRequest")
    assert s3.get(bucket, "k") == b"abc"


def test_malformed_and_oversized_requests(s3, bucket):
    for lines, code in (
            (b"A: b\r\n c\r\n", "BadRequest"), (b"A b: c\r\n", "BadRequest"),
            (b"A: b\nC: d\r\n", "BadRequest"), (b"Host: again\r\n", "BadRequest"),
            (b"Content-Length: -1\r\n", "BadRequest"),
            (b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n", "BadRequest"),
            (b"A: %s\r\n" % (b"x" * 32768), "RequestHeaderSectionTooLarge"),
            (b"A: b\r\n" * 256, "RequestHeaderSectionTooLarge")):
        assert s3.send(b"PUT /abc/k HTTP/1.1\r\nHost: h\r\n" + lines + b"\r\n").error == (400, code)
    assert s3.request("GET", "/abc/%zz", signed=False).error == (400, "InvalidURI")
    for body, code in ((b"<Delete>", "MalformedXML"),
                       (b" " * (4 * MIB + 1), "MaxMessageLengthExceeded")):
        assert s3.request("POST", f"/{bucket}?delete", body).error == (400, code)


def test_https_and_the_access_log(cluster, bucket, tmp_path):
    certificate, key, log = tmp_path / "cert.pem", tmp_path / "key.pem", tmp_path / "log"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=test", "-addext",
                    "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate],
                   check=True, capture_output=True)
    data = os.urandom(7 * MIB)
    with agent(cluster, "--tls-cert", certificate, "--tls-key", key, "--access-log", log,
               certificate=certificate) as s3:
        # Over HTTPS, boto3 sends the checksum as a trailer.
        s3.put(bucket, 'a"\n', data, ChecksumAlgorithm="SHA256")
        assert s3.get(bucket, 'a"\n', ChecksumMode="ENABLED") == data
        assert s3.request("GET", "/", signed=False).status == 403
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert [(x["operation"], x["key"], x["access_key"], x["status"]) for x in lines] == [
        ("PutObject", "a%22%0A", "root", 200), ("GetObject", "a%22%0A", "root", 200),
        ("ListBuckets", "", "", 403)]
    assert "PEM" in cluster.run("agent", "--tls-cert", key, "--tls-key", key, status=1,
                                env={"SACACHE_ACCESS_KEY": "a", "SACACHE_SECRET_KEY": "b"}).stderr


def test_a_long_xml_namespace_is_not_multiplied(cluster, bucket):
    uri, attributes = "u" * (MIB // 4), " ".join(f'n:a{i}=""' for i in range(1000))
    document = (f'<n:Delete xmlns:n="{uri}" {attributes}>'
                "<n:Object><n:Key>k</n:Key></n:Object></n:Delete>").encode()
    with agent(cluster) as own:
        own.put(bucket, "k")
        before = resident(own.pid, "VmHWM")
        assert own.request("POST", f"/{bucket}?delete", document).status == 200
        assert resident(own.pid, "VmHWM") - before < 64 * MIB
        assert own.keys(bucket) == []


@pytest.fixture(scope="module")
def large(s3):
    """An object that is larger than the shared cluster's caches together."""
    s3.boto.create_bucket(Bucket="large")
    data = os.urandom(MIB + 1) * 160
    assert s3.request("PUT", "/large/k", data).status == 200
    return data


def test_a_slow_reader_costs_a_window_and_holds_nobody_back(cluster, s3, large):
    with agent(cluster) as own, own.connect() as (slow, replies):
        with own.connect() as (hasty, _):
            hasty.sendall(own.head("GET", "/large/k"))
        before = resident(own.pid)
        slow.sendall(own.head("GET", "/large/k"))
        assert select.select([slow], [], [], 60)[0]
        # Time enough for the whole object to pile up behind the slow reader, if it could.
        assert s3.request("GET", "/large/k").body == large
        assert resident(own.pid) - before < len(large) * 0.7
        assert own.request("GET", "/large/k", headers={"Range": "bytes=0-9"}).body == large[:10]
        assert read_response(replies).body == large


def test_an_overwrite_during_a_download_never_mixes_versions(s3, bucket):
    old, new = os.urandom(32 * MIB), os.urandom(32 * MIB)
    s3.request("PUT", f"/{bucket}/k", old)
    with s3.connect() as (link, replies):
        link.sendall(s3.head("GET", f"/{bucket}/k"))
        assert replies.peek(1)
        assert s3.request("PUT", f"/{bucket}/k", new).status == 200
        download = read_response(replies)
    # If the old blocks were collected, the body is short of its length, and the client can tell.
    assert download.headers["Content-Length"] == str(len(old))
    assert old.startswith(download.body)
    assert s3.get(bucket, "k") == new


def test_cold_reads_share_fills_and_a_delete_outlasts_them(start_cluster):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1, emulate_disk="100ms,1GB/s")
    s3, data = Endpoint.of(cluster), os.urandom(6 * MIB)
    s3.boto.create_bucket(Bucket="abc")
    s3.put("abc", "k", data)
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda _: s3.request("GET", "/abc/k").body == data, range(8)))
    assert len(data) <= cluster.total("storage", "bytes") <= 2 * len(data)

    s3.put("abc", "doomed", b"data")
    with s3.connect() as (link, replies):
        link.sendall(s3.head("GET", "/abc/doomed"))
        assert s3.request("DELETE", "/abc/doomed").status == 204
        assert read_response(replies).status in (200, 404)
    assert [s3.request("GET", "/abc/doomed").status for _ in range(3)] == [404] * 3
