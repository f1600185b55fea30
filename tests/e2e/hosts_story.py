"""An operator's story, from the package to a grown cluster: hosts_story.py PACKAGE FOLDER."""

import json
import os
import random
import shutil
import ssl
import subprocess
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3
import botocore.config
import grpc
import yaml

from deployment import tls_channel
from harness import wait_for
from hosts import Hosts
from installing import output

WRITERS, KEYS = 4, 60
UNITS = {"cache": "sacache-cachenode@", "storage": "sacache-storagenode@", "agent": "sacache-agent"}
AGENTS = ["agent-0", "agent-1"]


def host_of(name):
    return name.replace("-", "")


class Load:
    """Each writer has keys of its own, so it knows what every read must return. Nothing is retried.
    An agent is taken out of use before it stops, as a load balancer would do."""

    def __init__(self, keys):
        config = botocore.config.Config(retries={"total_max_attempts": 1}, read_timeout=60)
        self.clients = {name: boto3.client(
            "s3", endpoint_url=f"http://{host_of(name)}:9000", region_name="us-east-1",
            config=config, aws_access_key_id=keys["SACACHE_ACCESS_KEY"],
            aws_secret_access_key=keys["SACACHE_SECRET_KEY"]) for name in AGENTS}
        self.clients[AGENTS[0]].create_bucket(Bucket="load")
        self.agents, self.stored, self.rounds = AGENTS, {}, [0] * WRITERS
        self.stopping = threading.Event()
        pool = ThreadPoolExecutor(WRITERS)
        self.writers = [pool.submit(self.write, number) for number in range(WRITERS)]

    def verify(self, agent, key):
        body = self.clients[agent].get_object(Bucket="load", Key=key)["Body"].read()
        assert body == self.stored[key], f"a stale or wrong read of {key}"

    def write(self, number):
        chance, own = random.Random(number), []
        while not self.stopping.is_set():
            agents, key = self.agents, f"{number}/{self.rounds[number] % KEYS}"
            data = chance.randbytes(chance.choice([100] * 6 + [30000] * 5 + [1500000]))
            self.clients[chance.choice(agents)].put_object(Bucket="load", Key=key, Body=data)
            self.stored[key] = data
            own.append(key)
            for agent in agents:
                self.verify(agent, key)
                self.verify(agent, chance.choice(own))
            self.rounds[number] += 1

    def advance(self, rounds=3):
        goal = [done + rounds for done in self.rounds]

        def reached():
            for writer in self.writers:
                assert not writer.done(), writer.exception()
            return all(done >= wanted for done, wanted in zip(self.rounds, goal))
        wait_for(reached, "the load to go on", timeout=300)

    def finish(self):
        self.stopping.set()
        for writer in self.writers:
            writer.result()


class Site:
    def __init__(self, hosts, folder):
        self.hosts, self.folder = hosts, folder
        self.names = [f"{role}-{n}" for role, count in [("storage", 3), ("cache", 4), ("agent", 2)]
                      for n in range(count)]
        for name in [*self.names, "etcd"]:
            hosts.add(host_of(name), by_ipv6=name.endswith("-1"))
        output("sacache", "init", "--dir", folder, "--cache-size", "32MiB", "--etcd-hosts", "etcd",
               *(f"--{role}-hosts=" + ",".join(host_of(n) for n in self.names if n.startswith(role))
                 for role in UNITS))
        self.keys = dict(line.split("=") for line in (folder / "agent.env").read_text().split())
        with open(folder / "agent.env", "a") as options:
            options.write("AGENT_OPTIONS=--listen [::]:9000 --admin-listen [::]:9001\n"
                          .replace("[::]", "[::]" if hosts.lan.has_ipv6 else "0.0.0.0"))
        for name in AGENTS:
            shutil.copy(folder / "agent.env", folder / "hosts" / host_of(name))
        for name in [*self.names, "etcd"]:
            hosts.configure(host_of(name), folder / "hosts" / host_of(name))
        self.config = yaml.safe_load((folder / "cluster.yaml").read_text())

    def sacache(self, *args):
        return output("sacache", "--cluster", self.folder / "cluster.yaml", *args, timeout=300)

    def succeeds(self, *args):
        return subprocess.run(["sacache", "--cluster", self.folder / "cluster.yaml", *args],
                              capture_output=True).returncode == 0

    def start(self, *names):
        managers = [self.hosts.start_unit(name, host_of(name), UNITS[name.split("-")[0]])
                    for name in names]
        assert all(manager.recv(100) == b"READY=1" for manager in managers)

    def start_etcd(self):
        self.hosts.spawn("etcd", "etcd", [
            "etcd", "--data-dir=/var/lib/sacache/etcd", "--listen-client-urls=https://0.0.0.0:2379",
            "--advertise-client-urls=https://etcd:2379", "--client-cert-auth",
            "--trusted-ca-file=/etc/sacache/tls/ca.pem", "--cert-file=/etc/sacache/tls/cert.pem",
            "--key-file=/etc/sacache/tls/key.pem"])

    def publish(self):
        self.config["epoch"] += 1
        (self.folder / "cluster.yaml").write_text(yaml.safe_dump(self.config))
        self.sacache("publish")

    def grow(self, name, port, **keys):
        host = host_of(name)
        self.hosts.add(host)
        self.config[name.split("-")[0] + "-nodes"].append(
            {"name": name, "address": f"{host}:{port}", "listen": f"[::]:{port}",
             "admin-listen": f"[::]:{port + 1000}", **keys})
        self.publish()
        self.hosts.configure(host, output("sacache", "certify", "--dir", self.folder, host).strip())
        self.start(name)
        self.names.append(name)


def grpc_answers(address, method, request, trust, identity):
    with tls_channel(address, trust, identity) as channel:
        try:
            return bool(channel.unary_unary(method)(request, timeout=30))
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.UNAVAILABLE, error
            return False


def https_answers(url, trust, identity):
    context = ssl.create_default_context(cafile=trust / "ca.pem")
    if identity:
        context.load_cert_chain(identity / "cert.pem", identity / "key.pem")
    try:
        return urllib.request.urlopen(url, context=context, timeout=30).status == 200
    except OSError:
        return False


def expect_strangers_refused(site, work):
    output("sacache", "init", "--dir", work / "foreign", "--storage-hosts", "storage0")
    ours, stats = site.folder / "tls", "/sacache.v1.Node/GetStats"
    for identity, welcome in [(ours, True), (None, False), (work / "foreign/tls", False)]:
        for call in [("cache0:7400", stats, b""), ("storage1:7500", stats, b""),
                     ("etcd:2379", "/etcdserverpb.KV/Range", b"\n\1k")]:
            assert grpc_answers(*call, ours, identity) == welcome, call
        for url in ["https://cache1:8400/metrics", "https://agent0:9001/status.json"]:
            assert https_answers(url, ours, identity) == welcome, url


def expect_scraped(site):
    shutil.copytree("/usr/share/sacache/monitoring", site.folder, dirs_exist_ok=True)
    config = site.folder / "prometheus.yml"
    config.write_text(config.read_text().replace("15s", "2s"))

    def scraped():
        try:
            reply = urllib.request.urlopen("http://127.0.0.1:9090/api/v1/query?query=sacache_info")
            return len(json.load(reply)["data"]["result"])
        except OSError:
            return 0
    with subprocess.Popen(["prometheus", "--web.listen-address=127.0.0.1:9090", "--log.level=warn",
                           f"--config.file={config}", "--storage.tsdb.path=/run/tsdb"]) as server:
        try:
            wait_for(lambda: scraped() == len(site.names), "Prometheus to scrape every process")
        finally:
            server.terminate()


def resize(site, load):
    site.grow("cache-4", 7400, layer="a")
    site.grow("storage-3", 7500, dir="/var/lib/sacache/storage-3")
    site.sacache("moves", "--wait")
    load.advance()
    site.config["storage-nodes"][0]["draining"] = True
    site.publish()
    site.sacache("moves", "--wait")
    del site.config["storage-nodes"][0]
    site.publish()
    wait_for(lambda: site.succeeds("check"), "the new map")
    load.advance()
    site.hosts.stop("storage-0")
    site.names.remove("storage-0")


def restart_each(site, load):
    for name in site.names:
        load.agents = [agent for agent in AGENTS if agent != name]
        load.advance()
        site.hosts.stop(name)
        site.start(name)
    load.agents = AGENTS
    site.hosts.stop("etcd")
    load.advance()
    site.start_etcd()
    wait_for(lambda: site.succeeds("members"), "etcd")
    load.advance()


def main(package, work):
    site = Site(Hosts(package, work), work / "site")
    site.start_etcd()
    wait_for(lambda: site.succeeds("publish"), "etcd to take the map")
    site.start(*site.names)
    print(site.sacache("check"))
    expect_strangers_refused(site, work)
    expect_scraped(site)

    load = Load(site.keys)
    try:
        load.advance(KEYS)
        resize(site, load)
        restart_each(site, load)
    finally:
        load.finish()
    assert len(site.sacache("ls", "load").splitlines()) == len(load.stored) == WRITERS * KEYS
    for key in load.stored:
        load.verify(AGENTS[0], key)
    nodes = {node["name"]: node for node in json.loads(site.sacache("stats", "--json"))["nodes"]}
    assert nodes["storage-3"]["objects"] > 0 and nodes["cache-4"]["requests"] > 0
    print(site.sacache("check"), sum(load.rounds), "rounds of a write and its reads")
    for name in list(site.hosts.processes):
        site.hosts.stop(name)
    assert all(site.keys["SACACHE_SECRET_KEY"] not in log.read_text() for log in work.glob("*.log"))


if __name__ == "__main__":
    os.chdir("/")
    main(Path(sys.argv[1]), Path(sys.argv[2]))
