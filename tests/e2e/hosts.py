"""Hosts made of network namespaces, on one bridge. Only for the first process of a sandbox."""

import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from harness import PATIENCE
from installing import output

AS_SERVICE = ["setpriv", "--reuid=sacache", "--regid=sacache", "--clear-groups", "--no-new-privs"]


class Hosts:
    def __init__(self, package, work):
        """Installs the package on private, throw-away copies of the system's folders."""
        assert os.getpid() == 1, "run this through slow_deploy.py"
        self.work, self.processes, self.count = work, {}, 0
        output("mount", "-t", "tmpfs", "tmpfs", "/run")
        for folder in ("usr", "etc", "var"):
            layer = Path("/run/layers", folder)
            for part in ("upper", "work"):
                (layer / part).mkdir(parents=True)
            output("mount", "-t", "overlay", "overlay", f"/{folder}", "-o",
                   f"lowerdir=/{folder},upperdir={layer}/upper,workdir={layer}/work")
        output("dpkg", "--install", "--no-triggers", package)
        Path("/etc/hosts").unlink(missing_ok=True)
        Path("/etc/hosts").write_text("127.0.0.1 localhost\n")
        self.ip("link add name lan type bridge; link set lan up;"
                "address add 10.77.0.1/24 dev lan")
        self.has_ipv6 = Path("/proc/net/if_inet6").exists()
        if self.has_ipv6:
            self.ip("address add fd77::1/64 dev lan nodad")

    @staticmethod
    def ip(commands, *flags):
        output("ip", *flags, "-batch", "-", input=commands.replace(";", "\n"))

    def add(self, host, by_ipv6=False):
        """The host's name resolves to one of its addresses."""
        self.count += 1
        ipv4, ipv6 = f"10.77.0.{self.count + 1}", f"fd77::{self.count + 1}"
        self.ip(f"netns add {host}; link add name to-{host} type veth peer name eth0 netns {host};"
                f"link set to-{host} master lan up")
        self.ip(f"link set lo up; link set eth0 up; address add {ipv4}/24 dev eth0" +
                (f"; address add {ipv6}/64 dev eth0 nodad" if self.has_ipv6 else ""), "-n", host)
        with open("/etc/hosts", "a") as names:
            names.write(f"{ipv6 if by_ipv6 and self.has_ipv6 else ipv4} {host}\n")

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
