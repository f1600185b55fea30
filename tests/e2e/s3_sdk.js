// Drives the JavaScript SDK, with its default checksums. Run by test_s3_clients.py.
const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { Readable } = require("node:stream");
const { S3, PutObjectCommand } = require("@aws-sdk/client-s3");
const { getSignedUrl } = require("@aws-sdk/s3-request-presigner");

async function main(endpoint, Bucket) {
  const s3 = new S3({ endpoint, region: "us-east-1", forcePathStyle: true, maxAttempts: 1 });
  const read = async (Key, Range) =>
    Buffer.from(await (await s3.getObject({ Bucket, Key, Range })).Body.transformToByteArray());
  const Body = randomBytes(5 << 20);

  assert.ok((await s3.putObject({ Bucket, Key: "a b+c", Body })).ChecksumCRC32);
  assert.ok((await read("a b+c")).equals(Body));
  assert.ok((await read("a b+c", "bytes=5-9")).equals(Body.subarray(5, 10)));

  // A stream goes as aws-chunked, with its checksum in a trailer.
  for (const ChecksumAlgorithm of [undefined, "CRC32C", "CRC64NVME"]) {
    const Key = "stream";
    const stream = Readable.from([Body.subarray(0, 70001), Body.subarray(70001, 200000)]);
    await s3.putObject({ Bucket, Key, Body: stream, ContentLength: 200000, ChecksumAlgorithm });
    assert.ok((await read(Key)).equals(Body.subarray(0, 200000)));
  }

  const upload = { Bucket, Key: "parts" };
  upload.UploadId = (await s3.createMultipartUpload(upload)).UploadId;
  const Parts = [];
  for (const PartNumber of [1, 2]) {
    const { ETag, ChecksumCRC32 } = await s3.uploadPart({ ...upload, PartNumber, Body });
    Parts.push({ PartNumber, ETag, ChecksumCRC32 });
  }
  await s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } });
  assert.ok((await read("parts")).equals(Buffer.concat([Body, Body])));

  const put = new PutObjectCommand({ Bucket, Key: "url", Metadata: { by: "url" } });
  const reply = await fetch(await getSignedUrl(s3, put), { method: "PUT", body: "presigned" });
  assert.equal(reply.status, 200, await reply.text());
  assert.deepEqual((await s3.headObject({ Bucket, Key: "url" })).Metadata, { by: "url" });

  await assert.rejects(read("missing"), { name: "NoSuchKey" });
  const Objects = (await s3.listObjectsV2({ Bucket })).Contents.map(({ Key }) => ({ Key }));
  assert.equal((await s3.deleteObjects({ Bucket, Delete: { Objects } })).Deleted.length, 4);
}

main(...process.argv.slice(2));
