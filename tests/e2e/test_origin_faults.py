"""An origin that misbehaves, and the cluster's set-up for reaching it."""

import os
import subprocess

import pytest

from harness import Cluster, run, wait_for
from origin_proxy import (Hold, Proxy, error, error_document, ignore_range, part_as_whole, reset,
                          shorten, truncate, wrong_range)
from origin_support import ALWAYS, SMALL, configure, keys_of, new_bucket
from s3_support import MIB, Endpoint, fails

FAULTS = {"500": error(500, "InternalError"), "SlowDown": error(503, "SlowDown"), "reset": reset,
          "truncated": truncate, "shortened": shorten, "wrong range": wrong_range,
          "error in a 200": error(200, "InternalError"), "200 to a range": ignore_range,
          "200 with a part": part_as_whole}


@pytest.mark.parametrize("fault", FAULTS)
def test_reads_survive_a_fault_in_every_range(front, store, fault):
    data = os.urandom(8 * MIB + 100)
    store.put(front.bucket, "k", data)
    for last in (8 * MIB - 1, len(data) - 1):
        front.proxy.inject(FAULTS[fault], f"-{last}$", 2)
    assert front.s3.get(front.bucket, "k") == front.cluster.get(f"{front.bucket}/k") == data


@pytest.mark.parametrize("fault, cause", [("SlowDown", b"SlowDown"), ("shortened", b"range")])
def test_a_lasting_fault_is_named_and_never_cached(front, store, fault, cause):
    for key in ("cached", "cold"):
        store.put(front.bucket, key, b"the whole of it")
    front.s3.get(front.bucket, "cached")
    front.proxy.inject(FAULTS[fault], times=ALWAYS)
    front.proxy.take()
    reply = front.s3.request("GET", f"/{front.bucket}/cold")
    assert reply.status == 503 and cause in reply.body and front.proxy.url.encode() in reply.body
    assert 2 <= len(front.proxy.take()) <= 12
    assert front.s3.get(front.bucket, "cached") == b"the whole of it"
    front.proxy.heal()
    assert front.s3.get(front.bucket, "cold") == b"the whole of it"


def test_an_object_may_look_like_an_error(front, store):
    store.put(front.bucket, "k", error_document("NoSuchKey"))
    assert front.s3.get(front.bucket, "k") == error_document("NoSuchKey")


def test_a_silent_origin_times_out(front, store):
    hold = front.proxy.inject(Hold(), times=ALWAYS)
    reply = front.s3.request("GET", f"/{front.brief}/silent")
    hold.release()
    assert reply.status == 503 and front.proxy.url.encode() in reply.body


def test_a_slow_read_is_hedged_within_the_budget(front, store):
    for i in range(120):
        front.s3.request("GET", f"/{front.bucket}/{i}")
    store.put(front.bucket, "k", b"data")
    before = front.cluster.total("storage", "origin_hedges")
    hold = front.proxy.inject(Hold(), "GET")
    assert front.s3.get(front.bucket, "k") == b"data"
    hold.release()
    hedges = front.cluster.total("storage", "origin_hedges")
    assert before < hedges <= front.cluster.total("storage", "origin_requests") / 20


def test_a_refusal_is_passed_on(front):
    front.proxy.inject(error(403, "AccessDenied"), times=ALWAYS)
    with fails(403, "AccessDenied"):
        front.s3.get(front.bucket, "k")


def test_only_the_origin_is_contacted(store, tmp_path):
    bucket = new_bucket(store)
    store.put(bucket, "k", b"data")
    with Proxy(store) as proxy, Proxy(store) as other:
        env = keys_of(store) | {name: other.url for name in ("http_proxy", "ALL_PROXY")}
        with Cluster(tmp_path / "front", env, origin=proxy.url, **SMALL) as cluster:
            proxy.inject(error(307, "TemporaryRedirect", {"Location": f"{other.url}/{bucket}/k"}))
            assert "are not followed" in cluster.run("get", f"{bucket}/k", status=1).stderr
            assert cluster.get(f"{bucket}/k") == b"data"
        assert other.take() == []


def test_tls_is_verified_and_credentials_are_read_again(store, tmp_path):
    """Also: buckets may have origins of their own, beside buckets that have none."""
    trusted, untrusted, misnamed = (new_bucket(store) for _ in range(3))
    store.put(trusted, "k", b"data")
    pem, keys = tmp_path / "origin.pem", tmp_path / "keys"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "group:P-256", "-nodes",
                    "-subj", "/CN=origin", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", pem,
                    "-out", pem], check=True, capture_output=True)
    keys.write_text(f"[default]\naws_access_key_id = {store.key}\naws_secret_access_key = old #1\n"
                    "aws_session_token = expired  # on Monday\n")
    with Proxy(store, pem) as proxy:
        entry = f"url: '{proxy.url}', credentials: ../keys"
        configure(tmp_path / "front", [
            f"bucket: {untrusted}, {entry}", f"bucket: {trusted}, {entry}, ca-file: {pem}",
            f"bucket: {misnamed}, {entry.replace('127.0.0.1', 'localhost')}, ca-file: {pem}"])
        with Cluster(tmp_path / "front", **SMALL) as cluster:
            for bucket in (untrusted, misnamed):
                assert "certificate" in cluster.run("get", f"{bucket}/k", status=1).stderr
            assert proxy.take() == []
            proxy.inject(error(400, "ExpiredToken"))
            assert "ExpiredToken" in cluster.run("get", f"{trusted}/k", status=1).stderr
            headers = proxy.take()[0].headers
            assert headers["x-amz-security-token"] == "expired"
            assert "x-amz-security-token" in headers["authorization"]
            assert "keys: the secret of the profile 'default' ends in what looks" in cluster.log()

            keys.write_text(f"[other]\r\naws_access_key_id=no\r\n[default]\r\nAWS_ACCESS_KEY_ID="
                            f"{store.key}\r\naws_secret_access_key={store.secret}", "utf-16")
            assert cluster.get(f"{trusted}/k") == b"data"

            cluster.run("mb", "local")
            cluster.put("local/k", b"ours")
            assert Endpoint.of(cluster).get("local", "k") == b"ours"
            assert "has no origin" in cluster.run("purge", "local/k", status=1).stderr
            assert {entry["bucket"] for entry in cluster.json("ls")} == {
                "local", trusted, untrusted, misnamed}
            assert store.secret not in cluster.log()


def test_an_origin_that_is_down_is_named(store, tmp_path):
    bucket = new_bucket(store)
    store.put(bucket, "k", b"data")
    proxy = Proxy(store)
    with Cluster(tmp_path / "front", keys_of(store), origin=proxy.url, **SMALL) as cluster:
        with proxy:
            assert cluster.get(f"{bucket}/k") == b"data"
            proxy.inject(reset, times=ALWAYS)
        for name in cluster.names("cache"):
            cluster.kill(name)
        assert cluster.get(f"{bucket}/k") == b"data"
        reply = Endpoint.of(cluster).request("GET", f"/{bucket}/cold")
        assert reply.status == 503 and b"Failed to connect" in reply.body
        wait_for(lambda: cluster.total("storage", "origin_errors"), "the error to be counted")


@pytest.mark.parametrize("url, cause", [
    ("127.0.0.1:1", "start with https://"), ("file:///etc", "start with https://"),
    ("http://127.0.0.1:1/bucket", "no bucket or path"), ("http://127.0.0.1:99999", "port"),
    ("http://key:hunter2@127.0.0.1:1", "cannot hold credentials"), ("http://", "name a host"),
    ("http://127.0.0.1:9000", "own endpoint")])
def test_a_bad_url_is_refused(tmp_path, url, cause):
    message = run("up", "--dir", tmp_path, "--origin", url, status=2).stderr
    assert cause in message and "hunter2" not in message


@pytest.mark.parametrize("entries, cause", [
    (["bucket: abc"], "url: an origin needs one"),
    (["url: 'http://127.0.0.1:1'"] * 2, "two origins are for every bucket"),
    (["url: 'http://127.0.0.1:1', bucket: A"], "bucket name"),
    (["url: 'http://127.0.0.1:1', credentials: nowhere"], "nowhere: No such file")])
def test_a_bad_entry_is_refused(tmp_path, entries, cause):
    configure(tmp_path / "front", entries)
    assert cause in run("up", "--dir", tmp_path / "front", "--port", 0, status=1).stderr
