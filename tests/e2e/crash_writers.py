"""S3 writers that know what each of their keys may hold after a crash."""

import hashlib
import math
import random
import re
import time

from s3_support import MIB

BUCKET = "crash"


class Unanswered(Exception):
    pass


def summary(data):
    return None if data is None else (len(data), hashlib.sha1(data).hexdigest())


class Writer:
    """Writes keys that are its alone, one request at a time."""

    def __init__(self, kind, seed):
        self.kind, self.name, self.random = kind, f"{kind}-{seed}", random.Random(f"{kind}{seed}")
        self.allowed = {}  # For each key: what was acknowledged, and what was sent since.
        self.unchecked = set()
        self.upload = None  # The open one, and the ETags of its acknowledged parts.
        self.acknowledged = 0
        self.requests = []  # When each of this run began, and when it was answered.

    def request(self, s3, method, target, body=b""):
        self.requests.append(times := [time.monotonic(), math.inf])
        try:
            response = s3.request(method, f"/{BUCKET}/{target}", body)
        except (OSError, IndexError) as error:
            raise Unanswered from error
        times[1] = time.monotonic()
        assert response.status < 300 and b"<Error>" not in response.body, response.body
        return response

    def change(self, s3, key, data, *request):
        self.unchecked.add(key)
        self.allowed.setdefault(key, {None}).add(wanted := summary(data))
        self.request(s3, *request)
        self.allowed[key] = {wanted}
        self.acknowledged += 1

    def key(self, count):
        return f"{self.name}/{self.random.randrange(count)}"

    def small(self, s3):
        key, data = self.key(1000), self.random.randbytes(int(2 ** self.random.uniform(0, 16)) - 1)
        if key in self.allowed and self.random.random() < 0.3:
            self.change(s3, key, None, "DELETE", key)
        else:
            self.change(s3, key, data, "PUT", key, data)

    def large(self, s3):
        key, data = self.key(8), self.random.randbytes(self.random.randrange(2 * MIB, 7 * MIB))
        self.change(s3, key, data, "PUT", key, data)

    def multipart(self, s3):
        key = self.key(4)
        parts = [self.random.randbytes(5 * MIB + self.random.randrange(MIB)),
                 self.random.randbytes(self.random.randrange(1, 3 * MIB))]
        created = self.request(s3, "POST", f"{key}?uploads=").body.decode()
        upload, etags = re.search("<UploadId>(.*)</UploadId>", created)[1], []
        self.upload = key, upload, etags
        for number, part in enumerate(parts, 1):
            target = f"{key}?partNumber={number}&uploadId={upload}"
            etags.append(self.request(s3, "PUT", target, part).headers["ETag"])
        listed = "".join(f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"
                         for number, etag in enumerate(etags, 1))
        self.upload = None
        self.change(s3, key, b"".join(parts), "POST", f"{key}?uploadId={upload}",
                    f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>".encode())

    def run(self, s3, stop):
        """Returns whether its last request was answered."""
        self.upload, self.requests = None, []
        try:
            while not stop.is_set():
                getattr(self, self.kind)(s3)
        except Unanswered:
            return False
        return True

    def check(self, s3, keys):
        """Whichever outcome a read finds is the only one allowed from then on."""
        for key in keys:
            response = s3.request("GET", f"/{BUCKET}/{key}")
            assert response.status in (200, 404), f"{key} is lost or partial: {response.body}"
            found = summary(response.body if response.status == 200 else None)
            assert found in self.allowed[key], f"{key} is lost or partial"
            self.allowed[key] = {found}
        self.unchecked = set()
        if self.upload:
            key, upload, etags = self.upload
            parts = s3.boto.list_parts(Bucket=BUCKET, Key=key, UploadId=upload).get("Parts", [])
            assert [part["ETag"] for part in parts[:len(etags)]] == etags, f"{key} lost a part"
            self.upload = None

    def sizes(self):
        return {key: found[0] for key, [found] in self.allowed.items() if found}
