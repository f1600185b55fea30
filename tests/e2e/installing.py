"""The package, and the main job as an installed copy does it."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from harness import BIN, PATIENCE, environment


def output(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True,
                          **options).stdout


def make_package(directory: Path) -> Path:
    if "SACACHE_SANITIZE:STRING=\n" not in (BIN.parent / "CMakeCache.txt").read_text():
        pytest.skip("a build with sanitizers is not packaged")
    output("cpack", "--config", BIN.parent / "CPackConfig.cmake", "-B", directory, cwd=directory)
    return next(directory.glob("sacache_*.deb"))


def do_main_job(prefix: Path, home: Path) -> None:
    """Runs a cluster, stores an object, reads it back and benchmarks, all by the PATH."""
    home.mkdir()
    options = {"cwd": home, "env": environment({"PATH": f"{prefix}/bin:/usr/bin:/bin",
                                                "SACACHE_CLUSTER": "demo/cluster.yaml"})}
    (home / "cat.jpg").write_bytes(os.urandom(3 << 20))
    with subprocess.Popen(["sacache", "up", "--dir", "demo", "--port", "0"],
                          stdout=subprocess.PIPE, **options) as up:
        try:
            assert up.stdout.readline().startswith(b"ready")
            node = int((home / "demo/cache-0.pid").read_text())
            assert Path(f"/proc/{node}/exe").resolve().parent == prefix.resolve() / "bin"
            for line in ["mb photos", "put photos/cat cat.jpg", "get photos/cat copy", "check"]:
                output("sacache", *line.split(), **options)
            result = json.loads(output("sacache", "bench", "--zipf", 0.99, "--objects", 100,
                                       "--requests", 2000, "--json", **options))
        finally:
            up.terminate()
        assert up.wait(PATIENCE) == 0
    assert (home / "copy").read_bytes() == (home / "cat.jpg").read_bytes()
    assert result["errors"] == 0 and result["hit_ratio"] > 0.5
