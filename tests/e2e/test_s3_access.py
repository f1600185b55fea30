"""Signatures, keys, public buckets and host names."""

import datetime
import socket
from unittest import mock

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from harness import run
from s3_support import Endpoint, agent, fails


def test_signatures(s3, bucket):
    s3.put(bucket, "k", b"data")
    with fails(403, "SignatureDoesNotMatch"):
        Endpoint(s3.url, s3.key, "wrong").get(bucket, "k")
    with fails(403, "InvalidAccessKeyId"):
        Endpoint(s3.url, "nobody", s3.secret).get(bucket, "k")
    for target in ("/", f"/{bucket}", f"/{bucket}/k"):
        assert s3.request("GET", target, signed=False).error == (403, "AccessDenied")

    def presign(operation):
        return s3.boto.generate_presigned_url(operation, {"Bucket": bucket, "Key": "k"}, 600)
    assert s3.request("PUT", presign("put_object"), b"new", signed=False).status == 200
    url = presign("get_object")
    assert s3.request("GET", url, signed=False).body == b"new"
    for method, changed in (("DELETE", url), ("GET", url.replace("/k?", "/j?")),
                            ("GET", url.replace("=600", "=601"))):
        assert s3.request(method, changed, signed=False).error == (403, "SignatureDoesNotMatch")
    assert s3.request("PUT", presign("put_object"), headers={"x-amz-copy-source": f"{bucket}/j"},
                      signed=False).error == (403, "AccessDenied")

    with mock.patch("botocore.auth.datetime") as clock:
        clock.datetime.utcnow.return_value = datetime.datetime.utcnow() - datetime.timedelta(1)
        skewed, expired = s3.head("GET", f"/{bucket}/k"), AWSRequest("GET", f"{s3.url}/{bucket}/k")
        S3SigV4QueryAuth(Credentials(s3.key, s3.secret), "s3", "us-east-1", 600).add_auth(expired)
    assert s3.request("GET", expired.url, signed=False).error == (403, "AccessDenied")
    assert s3.send(skewed).error == (403, "RequestTimeTooSkewed")


def test_keys_public_buckets_and_domains(cluster, s3, bucket, tmp_path):
    public, other = bucket + "-public", bucket + "-other"
    for name in (bucket, public, other):
        s3.boto.create_bucket(Bucket=name)
        s3.put(name, "k", name.encode())
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbffrom-file\r\n")
    (tmp_path / "cluster.yaml").write_text(cluster.file.read_text() + f"""
s3:
  region: eu-west-1
  domains: [example.test, s3.example.test]
  public-buckets: [{public}]
  keys:
    - {{access-key: reader, secret-key-file: secret}}
    - {{access-key: team, secret-key: s, access: read-write, buckets: [{bucket}]}}
""")
    with agent(cluster, "--cluster", tmp_path / "cluster.yaml") as root:
        reader, team = Endpoint(root.url, "reader", "from-file"), Endpoint(root.url, "team", "s")
        team.put(bucket, "new")
        assert reader.get(other, "k") == other.encode()
        assert team.get(public, "k") == public.encode()
        assert [entry["Name"] for entry in team.boto.list_buckets()["Buckets"]] == [bucket]
        for denied in (lambda: reader.put(bucket, "k"), lambda: team.get(other, "k"),
                       lambda: reader.boto.delete_object(Bucket=bucket, Key="k"),
                       lambda: team.put(public, "k"), lambda: team.keys(other),
                       lambda: team.boto.copy_object(Bucket=bucket, Key="c",
                                                     CopySource=f"{other}/k")):
            with fails(403, "AccessDenied"):
                denied()
        for method, target, status in (
                ("GET", f"{public}/k", 200), ("GET", public, 200), ("GET", f"{other}/k", 403),
                ("PUT", f"{public}/k", 403), ("DELETE", f"{public}/k", 403),
                ("GET", f"{public}?uploads", 403),
                ("GET", f"{public}/k?response-content-type=text/html", 400)):
            assert root.request(method, "/" + target, signed=False).status == status
        # Only the Host header differs: every request goes to the agent on loopback.
        for host, target in ((f"{other}.s3.example.test:81", "/k"), (f"{other}.localhost", "/k"),
                             ("s3.example.test", f"/{other}/k")):
            assert root.request("GET", target, host=host).body == other.encode()
        with fails(409, "BucketAlreadyOwnedByYou"):
            root.boto.create_bucket(Bucket=bucket)


def test_there_are_no_default_credentials(cluster):
    assert "no credentials" in cluster.run("agent", "--listen", "127.0.0.1:0", status=1).stderr


def test_a_port_in_use_is_an_error(cluster, tmp_path):
    keyed = {"SACACHE_ACCESS_KEY": "a", "SACACHE_SECRET_KEY": "b"}
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
        port = taken.getsockname()[1]
        for command in (("agent", "--cluster", cluster.file, "--listen", f"127.0.0.1:{port}"),
                        ("up", "--dir", tmp_path, "--port", port)):
            assert "in use" in run(*command, env=keyed, status=1).stderr


def test_up_keeps_its_key_unless_given_one(start_cluster):
    small = {"cache_nodes": 0, "storage_nodes": 1, "lease": "100ms"}
    with start_cluster(**small) as first:
        secret = first.aws["AWS_SECRET_ACCESS_KEY"]
        assert (first.dir / "credentials").stat().st_mode & 0o777 == 0o600
        with open(f"/proc/{first.pid('agent')}/cmdline") as arguments:
            assert secret not in arguments.read()
    with start_cluster(env={"SACACHE_ACCESS_KEY": "me", "SACACHE_SECRET_KEY": "hush"}) as given:
        s3 = Endpoint(given.aws["AWS_ENDPOINT_URL"], "me", "hush")
        assert s3.request("GET", "/").status == 200
        assert "hush" not in given.log()
    assert start_cluster().aws["AWS_SECRET_ACCESS_KEY"] == secret
