"""Buckets and their listings."""

import pytest

from s3_support import fails

KEYS = ["a", "a/1", "a/2", "a/b/3", "b", "c/1", "c/2", "d e+f/g", "h"]


def test_the_life_of_a_bucket(s3, bucket):
    name = bucket + ".new"
    s3.boto.create_bucket(Bucket=name)
    s3.put(name, "k")
    s3.boto.create_bucket(Bucket=name)
    assert name in [entry["Name"] for entry in s3.boto.list_buckets()["Buckets"]]
    assert s3.boto.get_bucket_location(Bucket=name)["LocationConstraint"] is None
    assert s3.request("HEAD", "/" + name).status == 200
    with fails(409, "BucketNotEmpty"):
        s3.boto.delete_bucket(Bucket=name)
    s3.boto.delete_object(Bucket=name, Key="k")
    s3.boto.delete_bucket(Bucket=name)
    assert [s3.request(m, "/" + name).status for m in ("HEAD", "GET", "DELETE")] == [404] * 3
    for bad in ("ab", "UPPER", "a..b", "192.168.1.1"):
        assert s3.request("PUT", "/" + bad).error == (400, "InvalidBucketName")


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])
def test_pages_of_any_size_add_up(s3, bucket, operation):
    for key in KEYS:
        s3.put(bucket, key)

    def names(**arguments):
        found = []
        for page in s3.boto.get_paginator(operation).paginate(Bucket=bucket, **arguments):
            entries = page.get("Contents", []) + page.get("Versions", [])
            entries += page.get("CommonPrefixes", [])
            assert len(entries) <= arguments["MaxKeys"]
            found += sorted(entry.get("Key") or entry["Prefix"] for entry in entries)
        return found
    for size in (1, 2, 4, 1000):
        assert names(MaxKeys=size) == KEYS
        assert names(MaxKeys=size, Delimiter="/") == ["a", "a/", "b", "c/", "d e+f/", "h"]
        assert names(MaxKeys=size, Delimiter="/", Prefix="a/") == ["a/1", "a/2", "a/b/"]
    assert names(MaxKeys=0) == []


def test_boto3_gets_its_prefix_back(s3, bucket):
    for listing in (s3.boto.list_objects, s3.boto.list_objects_v2):
        for prefix in ("\n", "a b/", "é<&"):
            assert listing(Bucket=bucket, Prefix=prefix)["Prefix"] == prefix
    for prefix, echo in (("\x01", "%01"), ("\uffff", "%EF%BF%BF"), ("5%", "5%25")):
        assert s3.boto.list_objects(Bucket=bucket, Prefix=prefix)["Prefix"] == echo


def test_url_encoding_and_bad_arguments(s3, bucket):
    s3.put(bucket, "a b+c")
    s3.put(bucket, "a b+/d")
    for version in ("", "&list-type=2"):
        body = s3.request(
            "GET", f"/{bucket}?encoding-type=url&delimiter=%2F&prefix=a%20b%2B{version}").body
        for part in (b"<Key>a%20b%2Bc</Key>", b"<Prefix>a%20b%2B/</Prefix>",
                     b"<Prefix>a%20b%2B</Prefix>", b"<EncodingType>url</EncodingType>"):
            assert part in body
    for query in ("max-keys=x", "max-keys=-1", "encoding-type=x", "list-type=3",
                  "list-type=2&continuation-token=zz"):
        assert s3.request("GET", f"/{bucket}?{query}").error == (400, "InvalidArgument")
