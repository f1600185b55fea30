"""Mutual TLS, `init`, `certify`, `check` and reflection."""

import json
import os
import shutil
import socket
import subprocess

import grpc
import pytest
import yaml
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from deployment import Deployment, free_port, tls_channel
from harness import run, wait_for


def make(directory, cache="127.0.0.1"):
    return Deployment(directory, [f"{cache}:{free_port()}"], [f"localhost:{free_port()}"])


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    with make(tmp_path_factory.mktemp("secured")) as deployment:
        deployment.start_all()
        yield deployment


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    return make(tmp_path_factory.mktemp("foreign"))


def answers(pb, channel):
    with channel:
        try:
            return bool(pb.NodeStub(channel).GetStats(pb.GetStatsRequest(), timeout=30).name)
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.UNAVAILABLE
            return False


def test_objects_travel_over_tls(secured):
    data = os.urandom(3 << 20)
    secured.run("mb", "photos")
    secured.run("put", "photos/cat", data=data)
    assert secured.run("get", "photos/cat").stdout == data
    report = json.loads(secured.run("check", "--json").stdout)
    assert report["tls"] and report["ok"]
    version = run("--version").stdout.split()[1].decode()
    assert [(n["version"], n["epoch"]) for n in report["nodes"]] == [(version, 1)] * 2


@pytest.mark.parametrize("name", ["cache-0", "storage-0"])
def test_only_the_authoritys_clients_are_served(secured, foreign, pb, name):
    address, ours = secured.nodes[name]["address"], secured.dir / "tls"
    assert answers(pb, tls_channel(address, ours, ours))
    assert not answers(pb, tls_channel(address, ours, None))
    assert not answers(pb, tls_channel(address, ours, foreign.dir / "tls"))
    assert not answers(pb, grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]))


def test_check_names_what_is_wrong(secured, foreign, cluster, tmp_path):
    def problem(change):
        config = yaml.safe_load(secured.file.read_text().replace("tls/", f"{secured.dir}/tls/"))
        change(config)
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
        return run("check", "--cluster", tmp_path / "c.yaml", status=1).stdout.decode()

    def move(address):
        return lambda config: config["cache-nodes"][0].update(address=address)

    theirs = {key: f"{foreign.dir}/tls/{key}.pem" for key in ("ca", "cert", "key")}
    by_name = secured.nodes["cache-0"]["address"].replace("127.0.0.1", "localhost")
    assert "authority that we do not trust" in problem(lambda c: c.update(tls=theirs))
    assert "require TLS" in problem(lambda c: c.pop("tls"))
    assert "is for another host" in problem(move(by_name))
    assert "not speak TLS" in problem(move(cluster.address("cache-0")))
    assert "refused" in problem(move(f"127.0.0.1:{free_port()}"))
    assert "epoch is not the map's, 7" in problem(lambda c: c.update(epoch=7))
    assert "cluster, 'sacache'" in problem(lambda c: c.update(name="other"))


def openssl(*args, **options):
    return subprocess.run(["openssl", *map(str, args)], check=True, capture_output=True,
                          **options).stdout


def test_bad_certificates_are_explained(secured, foreign, tmp_path):
    folder = shutil.copytree(secured.folders["cache-0"], tmp_path / "host")
    tls, authority = folder / "tls", secured.dir / "authority"
    cert, key = (tls / "cert.pem").read_bytes(), (tls / "key.pem").read_bytes()
    expired = openssl("x509", "-req", "-days", -1, "-CA", authority / "cert.pem", "-CAkey",
                      authority / "key.pem", "-set_serial", 5,
                      input=openssl("req", "-new", "-key", tls / "key.pem", "-subj", "/CN=old"))
    for name, content, cause in [
        ("cert.pem", expired, "has expired"),
        ("cert.pem", cert[:200], "damaged or cut short"),
        ("cert.pem", key, "holds no PEM certificate"),
        ("cert.pem", cert.decode().encode("utf-16"), "UTF-16"),
        ("ca.pem", (foreign.dir / "tls/ca.pem").read_bytes(), "authority in the ca file"),
        ("key.pem", (secured.dir / "tls/key.pem").read_bytes(), "not the key of the certificate"),
        ("key.pem", openssl("pkey", "-aes128", "-passout", "pass:word", input=key), "encrypted"),
        ("key.pem", b"", "no PEM private key"),
        ("cert.pem", b"\xef\xbb\xbf" + cert.replace(b"\n", b"\r\n"), None),
    ]:
        good = (tls / name).read_bytes()
        (tls / name).write_bytes(content)
        said = run("check", "--offline", "--cluster", folder / "cluster.yaml",
                   status=1 if cause else 0).stderr
        assert (cause or "") in said and key.split(b"\n")[1].decode() not in said
        (tls / name).write_bytes(good)
    said = run("--name", "storage-0", "--cluster", folder / "cluster.yaml",
               program="sacache-storagenode", status=1).stderr
    assert "certificate is not for localhost" in said


def test_certificates_are_reloaded_and_a_bad_set_is_not(foreign, pb, tmp_path):
    with make(tmp_path) as deployment:
        deployment.start_all()
        deployment.run("mb", "kept")
        address, old, new = deployment.nodes["cache-0"]["address"], tmp_path / "tls", foreign.dir

        shutil.copy(new / "tls/key.pem", deployment.folders["cache-0"] / "tls")
        wait_for(lambda: answers(pb, tls_channel(address, old, old))
                 and "stay in force" in deployment.log("cache-0"), "the warning")
        assert answers(pb, tls_channel(address, old, old))

        for name, folder in deployment.folders.items():
            shutil.copytree(foreign.folders[name] / "tls", folder / "tls", dirs_exist_ok=True)
        wait_for(lambda: answers(pb, tls_channel(address, new / "tls", new / "tls")), "the reload")
        assert not answers(pb, tls_channel(address, new / "tls", old))

        # The cache node must show its new certificate as a client too.
        shutil.copytree(new / "tls", old, dirs_exist_ok=True)
        deployment.stop("storage-0")
        wait_for(lambda: not leases(deployment), "the lapse")
        deployment.start("storage-0")
        wait_for(lambda: leases(deployment), "a new lease")


def leases(deployment):
    return json.loads(deployment.run("stats", "cache-0", "--json").stdout)["nodes"][0]["leases"]


def test_plaintext_stays_on_loopback(tmp_path):
    """192.0.2.1 is no address of this machine, so nothing is ever exposed."""
    file = tmp_path / "cluster.yaml"
    file.write_text("storage-nodes: [{name: s, address: '192.0.2.1:7500'}]\n"
                    "cache-nodes: [{name: c, address: '192.0.2.1:7400'}]")
    for program, name in [("sacache-cachenode", "c"), ("sacache-storagenode", "s")]:
        command = ["--cluster", file, "--name", name]
        assert "--insecure" in run(*command, program=program, status=1).stderr
        assert "cannot listen" in run(*command, "--insecure", program=program, status=1).stderr


def test_ipv6(tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with make(tmp_path, cache="[::1]") as deployment:
        deployment.start_all()
        assert b"[::1]" in deployment.run("check").stdout


def test_init_and_certify(tmp_path):
    command = ["init", "--dir", tmp_path, "--storage-hosts", "2001:DB8::1",
               "--cache-hosts", "A.example, a.example;[2001:db8::1]:80\r\n", "--agent-hosts", "app"]
    run(*command)
    config = yaml.safe_load((tmp_path / "cluster.yaml").read_text())
    assert [node["address"] for node in config["cache-nodes"] + config["storage-nodes"]] == [
        "a.example:7400", "a.example:7401", "[2001:db8::1]:80", "[2001:db8::1]:7500"]
    secrets = [*tmp_path.rglob("key.pem"), tmp_path / "agent.env"]
    assert len(secrets) == 6 and all(path.stat().st_mode & 0o077 == 0 for path in secrets)

    def certificates():
        return {path: path.read_bytes() for path in tmp_path.glob("**/tls/cert.pem")}

    before = certificates()
    assert "already has" in run(*command, status=1).stderr
    run("certify", "--dir", tmp_path, "new.example")
    assert len(certificates().items() - before.items()) == 1
    run("certify", "--dir", tmp_path)
    assert not certificates().items() & before.items()
    openssl("verify", "-x509_strict", "-CAfile", tmp_path / "tls/ca.pem", "-verify_hostname",
            "new.example", tmp_path / "hosts/new.example/tls/cert.pem")


@pytest.mark.parametrize("hosts", ["..", "a/b", "a:0", "a:65000", "[::1", "0.0.0.0", "a:1,a:1", ""])
def test_init_refuses_bad_hosts_and_writes_nothing(tmp_path, hosts):
    assert run("init", "--dir", tmp_path / "new", "--storage-hosts", hosts, status=None).returncode
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_a_generic_client_calls_the_stats_by_reflection(secured, pb, version):
    tls = secured.dir / "tls"
    with tls_channel(secured.nodes["storage-0"]["address"], tls, tls) as channel:
        call = channel.stream_stream(
            f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
            pb.ServerReflectionRequest.SerializeToString, pb.ServerReflectionResponse.FromString)

        def ask(**question):
            return list(call(iter([pb.ServerReflectionRequest(**question)] * 2), timeout=30))[1]

        services = {one.name for one in ask(list_services="").list_services_response.service}
        assert {"sacache.v1.Node", "sacache.v1.Storage", "grpc.health.v1.Health",
                f"grpc.reflection.{version}.ServerReflection"} <= services
        assert "sacache.v1.Tuning" not in services
        for symbol in [*services, "sacache.v1.Search.Point.score", "sacache.v1.Node.GetStats"]:
            assert ask(file_containing_symbol=symbol).HasField("file_descriptor_response")
        assert ask(file_containing_symbol="sacache.v1.Node.Nothing").error_response.error_code == 5
        assert len(ask(file_by_filename="sacache/v1/storage.proto")
                   .file_descriptor_response.file_descriptor_proto) > 1

        pool = descriptor_pool.DescriptorPool()
        found = ask(file_containing_symbol="sacache.v1.Node").file_descriptor_response
        for packed in reversed(found.file_descriptor_proto):
            pool.Add(descriptor_pb2.FileDescriptorProto.FromString(packed))
        method = pool.FindServiceByName("sacache.v1.Node").methods_by_name["GetStats"]
        stats = message_factory.MessageFactory(pool).GetPrototype(method.output_type).FromString(
            channel.unary_unary("/sacache.v1.Node/GetStats")(b"", timeout=30))
        assert stats.name == "storage-0" and stats.metrics["slots"] == 4096
