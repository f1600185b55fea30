"""A cluster as an operator makes it: `sacache init`, and one process at a time."""

from __future__ import annotations

import random
import signal
import socket
import subprocess
from pathlib import Path
from typing import Any, Optional

import grpc
import yaml

from harness import BIN, PATIENCE, SANITIZER_REPORT, environment, run, wait_for


def free_port() -> int:
    """With its admin port, 1,000 above it. Both are below the kernel's ephemeral range."""
    while True:
        port = random.SystemRandom().randrange(10000, 30000)
        try:
            for one in (port, port + 1000):
                socket.create_server(("127.0.0.1", one)).close()
            return port
        except OSError:
            continue


def tls_channel(address: str, trust: Path, identity: Optional[Path]) -> grpc.Channel:
    """Both paths are `tls` folders."""
    own = [(identity / name).read_bytes() for name in ("key.pem", "cert.pem")] if identity else []
    credentials = grpc.ssl_channel_credentials((trust / "ca.pem").read_bytes(), *own)
    return grpc.secure_channel(address, credentials, [("grpc.enable_http_proxy", 0),
                                                      ("grpc.use_local_subchannel_pool", 1)])


class Deployment:
    """Each node runs from the folder of its own host."""

    def __init__(self, directory: Path, caches: list[str], storages: list[str], *flags: object):
        self.dir = directory
        self.file = directory / "cluster.yaml"
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        made = run("init", "--dir", directory, "--data-dir", directory / "data",
                   "--cache-size", "32MiB", "--cache-hosts", ",".join(caches),
                   "--storage-hosts", ",".join(storages), *flags)
        self.folders = {name: Path(folder) for name, folder in
                        (line.split("\t") for line in made.stdout.decode().splitlines())}
        config = yaml.safe_load(self.file.read_text())
        self.nodes = {n["name"]: n for n in config["storage-nodes"] + config["cache-nodes"]}

    def __enter__(self) -> Deployment:
        return self

    def __exit__(self, *_: object) -> None:
        statuses = {name: self.stop(name) for name in reversed(list(self.processes))}
        logs = "".join(path.read_text() for path in self.dir.glob("*.log"))
        assert not any(statuses.values()) and not SANITIZER_REPORT.search(logs), (statuses, logs)

    def spawn(self, name: str, *command: object, env: Optional[dict[str, str]] = None) -> None:
        with (self.dir / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                list(map(str, command)), stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                env=environment(env), cwd="/")

    def start(self, name: str, env: Optional[dict[str, str]] = None) -> None:
        self.spawn(name, BIN / f"sacache-{name.split('-')[0]}node", "--name", name,
                   "--cluster", self.folders[name] / "cluster.yaml", env=env)

    def start_all(self) -> None:
        for name in self.nodes:
            self.start(name)
        for name in self.nodes:
            self.await_log(name, "serving on")

    def stop(self, name: str) -> int:
        process = self.processes.pop(name)
        process.send_signal(signal.SIGTERM)
        try:
            return process.wait(PATIENCE)
        finally:
            process.kill()

    def log(self, name: str) -> str:
        return (self.dir / f"{name}.log").read_text()

    def await_log(self, name: str, text: str) -> None:
        wait_for(lambda: text in self.log(name) or self.processes[name].poll() is not None, text)
        assert text in self.log(name), self.log(name)

    def run(self, *args: object, **options: Any) -> subprocess.CompletedProcess[Any]:
        return run(*args, env={"SACACHE_CLUSTER": str(self.file)}, **options)
