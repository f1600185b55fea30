# One machine. Everything is on loopback, so it needs no TLS.
name: example
cache-nodes:
  - {name: cache-0, address: "127.0.0.1:7400", admin-listen: "127.0.0.1:8400", size: 4GiB}
storage-nodes:
  - name: storage-0
    address: "127.0.0.1:7500"
    admin-listen: "127.0.0.1:8500"
    dir: /var/lib/sacache/storage-0
