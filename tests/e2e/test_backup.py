"""Backing up, restoring and verifying a storage node."""

import itertools
import os
import shutil
import signal
import socket
import threading

import pytest

from harness import wait_for
from resizing import drain, reload, settle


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
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        grown.write_text(
            f"name: {cluster.config['name']}\n"
            f"storage-nodes: [{{name: storage-0, address: '{cluster.address('storage-0')}'}},"
            f" {{name: storage-1, address: '127.0.0.1:{silent.getsockname()[1]}'}}]")
        flags = ["--cluster", grown, "--restore", backup]
        said = node(cluster, *flags, status=1).stderr
    assert "disagree about" in said and "storage-1 does not answer" in said
    assert "belongs to node" in node(cluster, *flags, name="storage-1", status=1).stderr
    assert not list(tmp_path.glob("storage-*"))
    node(cluster, "--verify", "--backup", tmp_path / "other", status=2)


def test_a_backup_from_before_a_move_gives_every_slot_one_owner(start_cluster, tmp_path):
    cluster = start_cluster(cache_nodes=0, storage_nodes=2, lease="200ms")
    cluster.run("mb", "data")
    keys = [f"data/k{i:02}" for i in range(12)]

    def restore(name):
        cluster.kill(name)
        shutil.rmtree(cluster.dir / name)
        node(cluster, "--restore", tmp_path / name, name=name)
        cluster.start(name)
        assert settle(cluster) == {"storage-0": 0, "storage-1": 4096}

    for key in keys:
        cluster.put(key, b"old")
    for name in cluster.names("storage"):
        node(cluster, "--backup", tmp_path / name, name=name)
    backed_up = cluster.stats()["storage-1"]["objects"]
    drain(cluster, "storage-0")
    reload(cluster)
    settle(cluster)
    for key in keys:
        cluster.put(key, b"new")

    restore("storage-0")
    assert {cluster.get(key) for key in keys} == {b"new"}
    wait_for(lambda: cluster.stats()["storage-0"]["objects"] == 0, "the old objects to go")
    restore("storage-1")
    assert 0 < len(cluster.run("ls", "data").stdout.splitlines()) == backed_up < len(keys)


def test_a_store_restored_beside_a_silent_node_waits_for_it(start_cluster, tmp_path):
    cluster = start_cluster(cache_nodes=0, storage_nodes=2, lease="200ms")
    cluster.run("mb", "data")
    keys = [f"data/k{i:02}" for i in range(4)]
    for key in keys:
        cluster.put(key, b"old")
    node(cluster, "--backup", tmp_path / "backup")
    earlier = cluster.dir / "earlier.yaml"
    shutil.copy(cluster.file, earlier)
    drain(cluster, "storage-0")
    reload(cluster)
    settle(cluster)
    for key in keys:
        cluster.put(key, b"new")

    for name in cluster.names("storage"):
        cluster.kill(name)
    shutil.rmtree(cluster.dir / "storage-0")
    said = node(cluster, "--cluster", earlier, "--restore", tmp_path / "backup")
    assert "storage-1 does not answer" in said.stderr
    cluster.start("storage-1")
    cluster.start("storage-0")
    assert settle(cluster) == {"storage-0": 0, "storage-1": 4096}
    assert {cluster.get(key) for key in keys} == {b"new"}
    wait_for(lambda: cluster.stats()["storage-0"]["objects"] == 0, "the old objects to go")
