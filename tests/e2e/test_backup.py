"""Backing up, restoring and verifying a storage node."""

import itertools
import os
import shutil
import signal
import threading

import pytest

from harness import wait_for


def node(cluster, *flags, name="storage-0", **options):
    return cluster.run("--name", name, *flags, program="sacache-storagenode", **options)


def test_a_backup_under_writes_restores_one_moment(start_cluster, tmp_path):
    cluster = start_cluster(cache_nodes=1, storage_nodes=1, lease="200ms")
    cluster.run("mb", "data")
    kept = {"empty": b"", "large": os.urandom(5 << 20), "k" * 1024: b"long key"}
    for key, data in kept.items():
        cluster.put(f"data/{key}", data)
    stop, written = threading.Event(), []

    def write():
        for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            cluster.put(f"data/log/{number:05}", b"%d" % number * 1000)
            written.append(number)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        wait_for(lambda: len(written) >= 3, "some writes")
        assert b" 0 damaged" in node(cluster, "--backup", tmp_path / "backup").stdout
        assert b" 0 damaged" in node(cluster, "--verify").stdout
    finally:
        stop.set()
        writer.join()
    cluster.put("data/empty", b"later")
    assert cluster.get("data/empty") == b"later"

    for task in ("--backup", "--restore"):
        assert "nothing is overwritten" in node(cluster, task, tmp_path / "backup", status=1).stderr
    cluster.kill("storage-0", signal.SIGKILL)
    shutil.rmtree(cluster.dir / "storage-0")
    node(cluster, "--restore", tmp_path / "backup")
    cluster.start("storage-0")
    wait_for(lambda: cluster.total("cache", "lapses") and cluster.total("cache", "leases"),
             "a new lease")
    assert {key: cluster.get(f"data/{key}") for key in kept} == kept
    count = len(cluster.run("ls", "data/log/").stdout.splitlines())
    assert count >= 3
    for number in (0, count - 1):
        assert cluster.get(f"data/log/{number:05}") == b"%d" % number * 1000


@pytest.fixture
def backed_up(start_cluster, tmp_path):
    cluster = start_cluster(cache_nodes=0, storage_nodes=1)
    cluster.run("mb", "data")
    cluster.put("data/good", os.urandom(9000))
    cluster.put("data/needle-key", os.urandom(2 << 20) + b"needle-data" + os.urandom(9000))
    node(cluster, "--backup", tmp_path / "backup")
    return cluster, tmp_path / "backup"


def test_verify_finds_and_names_damage(backed_up):
    cluster, backup = backed_up
    sound = (backup / "data.mdb").read_bytes()
    for needle, named in [(b"needle-data", b"data/needle-key: "),
                          (b"needle-key", b"data/needle-k")]:
        (backup / "data.mdb").write_bytes(sound.replace(needle, needle[:-1] + b"!"))
        said = node(cluster, "--verify-backup", backup, status=1).stdout
        assert b"damaged: " + named in said and b"data/good" not in said
        assert "is damaged" in node(cluster, "--restore", backup, status=1).stderr
    for content, cause in [(sound[:len(sound) // 2], "cut short"), (b"", "empty"),
                           (b"text" * 9000, "not an LMDB file")]:
        (backup / "data.mdb").write_bytes(content)
        assert cause in node(cluster, "--verify-backup", backup, status=1).stderr


def test_a_backup_fits_only_its_own_node_and_map(backed_up, tmp_path):
    cluster, backup = backed_up
    grown = tmp_path / "grown.yaml"
    grown.write_text(f"name: {cluster.config['name']}\n"
                     "storage-nodes: [{name: storage-0, address: '127.0.0.1:1'},"
                     " {name: storage-1, address: '127.0.0.1:2'}]")
    flags = ["--cluster", grown, "--restore", backup]
    assert "disagree about" in node(cluster, *flags, status=1).stderr
    assert "belongs to node" in node(cluster, *flags, name="storage-1", status=1).stderr
    assert not list(tmp_path.glob("storage-*"))
    node(cluster, "--verify", "--backup", tmp_path / "other", status=2)
