"""Hosts made of network namespaces, on one bridge, inside a sandbox."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness import BIN, environment
from installing import output

# Nothing that is made inside is visible to this machine, or outlives the first process. Loopback
# comes up first, or urllib3 decides on import that there is no IPv6.
SANDBOX = ["unshare", *(["--map-root-user"] if os.geteuid() else []), "--mount", "--net", "--pid",
           "--fork", "--kill-child", "--mount-proc", "sh", "-c", 'ip link set lo up && exec "$@"',
           "sh"]


def run_in_sandbox(*arguments, timeout):
    """Runs Python as the first process of a sandbox, and fails if it does."""
    env = environment({"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "SACACHE_BIN": str(BIN),
                       "PYTHONPATH": str(Path(__file__).parent)})
    if subprocess.run([*SANDBOX, "true"], capture_output=True, env=env).returncode != 0:
        pytest.skip("this user has no right to make namespaces")
    subprocess.run([*SANDBOX, sys.executable, *map(str, arguments)], check=True, timeout=timeout,
                   env=env)


def ip(commands, *flags):
    output("ip", *flags, "-batch", "-", input=commands.replace(";", "\n"))


class Lan:
    def __init__(self):
        assert os.getpid() == 1, "run this through run_in_sandbox()"
        self.ipv4, self.ipv6 = {}, {}
        output("mount", "-t", "tmpfs", "tmpfs", "/run")
        ip("link add name lan type bridge; link set lan up; address add 10.77.0.1/24 dev lan")
        self.has_ipv6 = Path("/proc/net/if_inet6").exists()
        if self.has_ipv6:
            ip("address add fd77::1/64 dev lan nodad")

    def add(self, host):
        number = len(self.ipv4) + 2
        self.ipv4[host] = f"10.77.0.{number}"
        ip(f"netns add {host}; link add name to-{host} type veth peer name eth0 netns {host};"
           f"link set to-{host} master lan up")
        ip(f"link set lo up; link set eth0 up; address add {self.ipv4[host]}/24 dev eth0",
           "-n", host)
        if self.has_ipv6:
            self.ipv6[host] = f"fd77::{number}"
            ip(f"address add {self.ipv6[host]}/64 dev eth0 nodad", "-n", host)

    def cut(self, host, others):
        """Its IPv4 packets to the others vanish, as they go to a card that does not exist."""
        ip(";".join(f"neighbour replace {self.ipv4[other]} lladdr 02:00:00:00:00:01 dev eth0"
                    for other in others), "-n", host)

    def mend(self, host, others):
        ip(";".join(f"neighbour flush to {self.ipv4[other]} nud permanent" for other in others),
           "-n", host)
