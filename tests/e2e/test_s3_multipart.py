"""Multipart uploads."""

import hashlib
import os
import zlib

from harness import wait_for
from s3_support import MIB, Endpoint, b64, fails, md5

BODIES = [os.urandom(5 * MIB + 3), b"the end"]


class Upload:
    def __init__(self, s3, bucket, key="k", **arguments):
        self.boto = s3.boto
        created = s3.boto.create_multipart_upload(Bucket=bucket, Key=key, **arguments)
        self.id = created["UploadId"]
        self.names = {"Bucket": bucket, "Key": key, "UploadId": self.id}

    def part(self, number, body, **arguments):
        reply = self.boto.upload_part(**self.names, PartNumber=number, Body=body, **arguments)
        return {"PartNumber": number} | {
            name: reply[name] for name in reply if name.startswith(("ETag", "Checksum"))}

    def complete(self, *parts, **arguments):
        return self.boto.complete_multipart_upload(
            **self.names, MultipartUpload={"Parts": parts}, **arguments)


def test_parts_become_an_object(s3, bucket):
    upload = Upload(s3, bucket, ContentType="a/b", Metadata={"m": "1"})
    upload.part(1, b"replaced")
    first, _, last = upload.part(1, BODIES[0]), upload.part(2, b"unused"), upload.part(7, BODIES[1])
    pages = s3.boto.get_paginator("list_parts").paginate(**upload.names, MaxParts=2)
    assert [[p["PartNumber"] for p in page["Parts"]] for page in pages] == [[1, 2], [7]]
    last["ETag"] = last["ETag"].strip('"')
    etag = '"%s-2"' % md5(b"".join(hashlib.md5(body).digest() for body in BODIES))
    assert upload.complete(first, last)["ETag"] == etag
    assert upload.complete(first, last)["ETag"] == etag, "a retry gets the same answer"
    assert s3.get(bucket, "k") == b"".join(BODIES)
    assert [s3.get(bucket, "k", PartNumber=n) for n in (1, 2)] == BODIES
    head = s3.boto.head_object(Bucket=bucket, Key="k", PartNumber=2)
    assert (head["PartsCount"], head["ContentType"], head["Metadata"]) == (2, "a/b", {"m": "1"})
    with fails(400, "InvalidPart"):
        s3.get(bucket, "k", PartNumber=3)


def test_a_replaced_part_may_be_listed_before_its_replacement(s3, bucket):
    upload = Upload(s3, bucket)
    old, new = upload.part(1, b"old"), upload.part(1, b"new")
    for parts, code in (((new, old), "InvalidPart"), ((new, new), "InvalidPartOrder")):
        with fails(400, code):
            upload.complete(*parts)
    assert upload.complete(old, new)["ETag"] == '"%s-1"' % md5(hashlib.md5(b"new").digest())
    assert s3.get(bucket, "k") == b"new"


def test_bad_completions(s3, bucket):
    upload = Upload(s3, bucket)
    one, two = upload.part(1, b"a"), upload.part(2, b"b")
    for parts, code in (((one, two), "EntityTooSmall"), ((two, one), "InvalidPartOrder"),
                        ((one | {"ETag": "x"},), "InvalidPart"), ((), "MalformedXML"),
                        ((one | {"PartNumber": 9},), "InvalidPart")):
        with fails(400, code):
            upload.complete(*parts)
    with fails(400, "InvalidArgument"):
        upload.part(10001, b"")
    s3.put(bucket, "k", b"old")
    document = (f"<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{md5(b'a')}"
                "</ETag></Part></CompleteMultipartUpload>").encode()
    assert s3.request("POST", f"/{bucket}/k?uploadId={upload.id}", document,
                      {"If-None-Match": "*"}).error == (412, "PreconditionFailed")
    s3.boto.abort_multipart_upload(**upload.names)
    for step in (lambda: upload.complete(one), lambda: upload.part(1, b"a")):
        with fails(404, "NoSuchUpload"):
            step()
    assert s3.get(bucket, "k") == b"old"


def test_a_composite_checksum_ends_in_the_number_of_parts(s3, bucket):
    upload = Upload(s3, bucket, ChecksumAlgorithm="SHA256")
    parts = [upload.part(n + 1, body, ChecksumAlgorithm="SHA256") for n, body in enumerate(BODIES)]
    digests = b"".join(hashlib.sha256(body).digest() for body in BODIES)
    expected = b64(hashlib.sha256(digests).digest()) + "-2"
    with fails(400, "BadDigest"):
        upload.complete(*parts, ChecksumSHA256=b64(bytes(32)) + "-2")
    with fails(400, "InvalidPart"):
        upload.complete(parts[0] | {"ChecksumSHA256": parts[1]["ChecksumSHA256"]})
    assert upload.complete(*parts, ChecksumSHA256=expected)["ChecksumSHA256"] == expected
    head = s3.boto.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert head["ChecksumSHA256"] == expected
    described = s3.boto.get_object_attributes(Bucket=bucket, Key="k",
                                              ObjectAttributes=["ObjectParts"])
    assert [p["ChecksumSHA256"] for p in described["ObjectParts"]["Parts"]] == [
        p["ChecksumSHA256"] for p in parts]


def test_a_completion_need_not_repeat_the_checksums_of_parts(s3, bucket):
    upload = Upload(s3, bucket, ChecksumAlgorithm="SHA256")
    etag = upload.part(1, b"data", ChecksumAlgorithm="SHA256")["ETag"]
    expected = b64(hashlib.sha256(hashlib.sha256(b"data").digest()).digest()) + "-1"
    assert upload.complete({"PartNumber": 1, "ETag": etag})["ChecksumSHA256"] == expected


def test_a_full_object_checksum_is_that_of_all_the_bytes(s3, bucket):
    def ask_for_full(request, **_):
        request.headers["x-amz-checksum-type"] = "FULL_OBJECT"
    own = Endpoint(s3.url, s3.key, s3.secret)
    own.boto.meta.events.register("before-sign.s3.CreateMultipartUpload", ask_for_full)
    upload = Upload(own, bucket, ChecksumAlgorithm="CRC32")
    done = upload.complete(*(upload.part(n + 1, body) for n, body in enumerate(BODIES)))
    assert done["ChecksumCRC32"] == b64(zlib.crc32(b"".join(BODIES)).to_bytes(4, "big"))


def test_parts_are_copied_from_ranges(s3, bucket):
    s3.put(bucket, "a b+c", BODIES[0])
    upload = Upload(s3, bucket)

    def copy(number, **arguments):
        reply = s3.boto.upload_part_copy(**upload.names, PartNumber=number, **arguments,
                                         CopySource={"Bucket": bucket, "Key": "a b+c"})
        return {"PartNumber": number, "ETag": reply["CopyPartResult"]["ETag"]}
    with fails(416, "InvalidRange"):
        copy(1, CopySourceRange=f"bytes=0-{len(BODIES[0])}")
    with fails(400, "InvalidArgument"):
        copy(1, CopySourceRange="bytes=5-")
    upload.complete(copy(1), copy(2, CopySourceRange=f"bytes={MIB - 1}-{MIB}"))
    assert s3.get(bucket, "k") == BODIES[0] + BODIES[0][MIB - 1:MIB + 1]


def test_uploads_are_listed_by_key_and_then_by_age(s3, bucket):
    made = [(key, Upload(s3, bucket, key).id) for key in ("a", "a", "a", "b", "c/d", "e")]
    pages = s3.boto.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, MaxUploads=2)
    assert [(u["Key"], u["UploadId"]) for page in pages for u in page["Uploads"]] == made


def test_an_abandoned_upload_expires(start_cluster):
    with start_cluster(cache_nodes=0, storage_nodes=1, lease="100ms") as first:
        first.file.write_text(first.file.read_text() + "upload-expiry: 1s\n")
    s3 = Endpoint.of(start_cluster())
    s3.boto.create_bucket(Bucket="abc")
    target = "/abc/k?uploadId=" + Upload(s3, "abc").id
    wait_for(lambda: s3.request("GET", target).error == (404, "NoSuchUpload"), "the expiry")
