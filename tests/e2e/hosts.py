"""Hosts that have the package installed, and run its units."""

import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from harness import PATIENCE
from installing import output
from lan import Lan

AS_SERVICE = ["setpriv", "--reuid=sacache", "--regid=sacache", "--clear-groups", "--no-new-privs"]


class Hosts:
    def __init__(self, package, work):
        """Installs the package on private, throw-away copies of the system's folders."""
        self.work, self.processes, self.lan = work, {}, Lan()
        for folder in ("usr", "etc", "var"):
            layer = Path("/run/layers", folder)
            for part in ("upper", "work"):
                (layer / part).mkdir(parents=True)
            output("mount", "-t", "overlay", "overlay", f"/{folder}", "-o",
                   f"lowerdir=/{folder},upperdir={layer}/upper,workdir={layer}/work")
        output("dpkg", "--install", "--no-triggers", package)
        Path("/etc/hosts").unlink(missing_ok=True)
        Path("/etc/hosts").write_text("127.0.0.1 localhost\n")

    def add(self, host, by_ipv6=False):
        """The host's name resolves to one of its addresses."""
        self.lan.add(host)
        addresses = self.lan.ipv6 if by_ipv6 and self.lan.has_ipv6 else self.lan.ipv4
        with open("/etc/hosts", "a") as names:
            names.write(f"{addresses[host]} {host}\n")

    @staticmethod
    def configure(host, folder):
        """`ip netns exec` shows /etc/netns/HOST/sacache as /etc/sacache."""
        target = shutil.copytree(folder, f"/etc/netns/{host}/sacache", dirs_exist_ok=True)
        output("chown", "-R", "root:sacache", target)
        output("chmod", "-R", "u=rwX,g=rX,o=", target)

    def spawn(self, name, host, command, env=None):
        with open(self.work / f"{name}.log", "a") as log:
            self.processes[name] = subprocess.Popen(
                ["ip", "netns", "exec", host, *AS_SERVICE, *command], stdout=log, stderr=log,
                cwd="/", env=os.environ | (env or {}))

    def start_unit(self, name, host, unit):
        """Does what systemd would with the unit. Returns the socket that hears of readiness."""
        env = {"NOTIFY_SOCKET": f"/run/{name}.notify"}
        for line in Path(f"/usr/lib/systemd/system/{unit}.service").read_text().splitlines():
            key, _, value = line.partition("=")
            if key == "Environment":
                env.update([value.strip('"').split("=", 1)])
            elif key == "EnvironmentFile":
                file = Path(value.replace("-/etc", f"/etc/netns/{host}"))
                lines = file.read_text().splitlines() if file.exists() else []
                env.update(one.split("=", 1) for one in lines)
            elif key == "ExecStart":
                command = value.replace("%i", name)
        Path(env["NOTIFY_SOCKET"]).unlink(missing_ok=True)
        manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        manager.bind(env["NOTIFY_SOCKET"])
        manager.settimeout(PATIENCE)
        os.chmod(env["NOTIFY_SOCKET"], 0o666)
        self.spawn(name, host, ["sh", "-fc", f"exec {command}"], env)
        return manager

    def stop(self, name):
        process = self.processes.pop(name)
        process.terminate()
        assert process.wait(PATIENCE) in (0, -signal.SIGTERM if name == "etcd" else 0), name
