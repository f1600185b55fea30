"""The object commands, as a user runs them."""

import hashlib
import os
import random
import subprocess
import sys

import pytest

from harness import ROOT, environment

MIB = 1 << 20


@pytest.mark.parametrize("size", [0, 1, 8192, 8193, MIB - 1, MIB, MIB + 1, 41 * MIB + 5])
def test_an_object_comes_back_identical(cluster, bucket, tmp_path, size):
    data = random.Random(size).randbytes(size)
    (tmp_path / "in").write_bytes(data)
    cluster.run("put", f"{bucket}/key", tmp_path / "in")
    cluster.run("get", f"{bucket}/key", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data
    assert cluster.get(f"{bucket}/key") == data
    [listed] = cluster.json("ls", bucket)
    assert (listed["size"], listed["etag"]) == (size, hashlib.md5(data).hexdigest())


def test_ranges_at_the_edges_of_blocks(cluster, bucket):
    data = random.Random(1).randbytes(3 * MIB + 7)
    cluster.put(f"{bucket}/key", data)
    for first, last in [(0, 0), (5, MIB - 1), (MIB - 1, MIB), (MIB, 2 * MIB - 1),
                        (MIB + 1, 3 * MIB), (3 * MIB + 6, 9 * MIB)]:
        assert cluster.get(f"{bucket}/key", "--range", f"{first}-{last}") == data[first:last + 1]
    assert cluster.get(f"{bucket}/key", "--range", "3MiB-") == data[3 * MIB:]
    assert "starts past" in cluster.run("get", f"{bucket}/key", "--range", "4MiB-", status=1).stderr


def test_keys_list_in_byte_order_and_stay_text(cluster, bucket):
    keys = ["a", "a/b", "a/c d", "b\nc", "x" * 1023 + "a", "x" * 1023 + "b", "é"]
    for key in reversed(keys):
        cluster.put(f"{bucket}/{key}", key.encode())
    assert [entry["key"] for entry in cluster.json("ls", bucket)] == keys
    assert [entry["key"] for entry in cluster.json("ls", f"{bucket}/a/")] == keys[1:3]
    assert cluster.json("ls", f"{bucket}/a", "--delimiter", "/")[1:] == [{"prefix": "a/"}]
    assert cluster.run("ls", f"{bucket}/b").stdout.endswith(b" b\\x0ac\n")
    assert cluster.get(f"{bucket}/{keys[4]}") == keys[4].encode()
    assert "1024 bytes" in cluster.run("put", f"{bucket}/{'x' * 1025}", status=2).stderr


def test_a_bucket_goes_only_once_it_is_empty(cluster, bucket):
    cluster.put(f"{bucket}/key", b"data")
    assert "exists" in cluster.run("mb", bucket, status=1).stderr
    assert "not empty" in cluster.run("rb", bucket, status=1).stderr
    for number in range(4):
        cluster.put(f"{bucket}/{number}", b"the refusal left no node sealed")
    for entry in cluster.json("ls", bucket):
        cluster.run("rm", f"{bucket}/{entry['key']}")
    cluster.run("rb", bucket)
    assert bucket not in [entry["bucket"] for entry in cluster.json("ls")]


@pytest.mark.parametrize("command", ["get", "put", "rm", "ls"])
def test_a_missing_bucket_is_named(cluster, command):
    assert "no such bucket: absent" in cluster.run(command, "absent/key", status=1).stderr


@pytest.mark.parametrize("command", ["get", "rm"])
def test_a_missing_key_is_named(cluster, bucket, command):
    assert "nowhere" in cluster.run(command, f"{bucket}/nowhere", status=1).stderr


def test_a_failed_get_leaves_its_target_alone(cluster, bucket, tmp_path):
    (tmp_path / "out").write_text("precious")
    cluster.run("get", f"{bucket}/nowhere", tmp_path / "out", status=1)
    assert os.listdir(tmp_path) == ["out"]
    assert (tmp_path / "out").read_text() == "precious"


def test_a_full_output_is_an_error(cluster, bucket):
    cluster.put(f"{bucket}/key", bytes(3 * MIB))
    assert "No space left" in cluster.run("get", f"{bucket}/key", "/dev/full", status=1).stderr


def test_a_failed_put_leaves_the_old_object_whole(cluster, bucket, tmp_path):
    cluster.put(f"{bucket}/key", b"old")
    assert "Is a directory" in cluster.run("put", f"{bucket}/key", tmp_path, status=1).stderr
    assert "No such file" in cluster.run("put", f"{bucket}/key", tmp_path / "no", status=1).stderr
    with cluster.popen("put", f"{bucket}/key", stdin=subprocess.PIPE) as put:
        put.stdin.write(bytes(50 * MIB))
        put.stdin.flush()
        put.kill()
    assert cluster.get(f"{bucket}/key") == b"old"


def test_a_generated_python_client_reads_an_object_and_stats(cluster, bucket, stubs):
    data = random.Random(2).randbytes(2 * MIB + 3)
    cluster.put(f"{bucket}/key", data)
    result = subprocess.run(
        [sys.executable, ROOT / "deploy/example_client.py", cluster.address("cache-1"), bucket,
         "key"], env=environment({"PYTHONPATH": str(stubs)}), capture_output=True, check=True)
    assert result.stdout == data
    assert result.stderr.startswith(b"cache-1: ")
