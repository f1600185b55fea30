"""Offers load at a fixed rate, and watches what that costs a process."""

import asyncio
import io
import os
import re
import socket
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

from admin_support import samples
from deployment import free_port
from harness import PATIENCE, SOAK
from s3_support import MIB, agent, read_response

OK, SLOW_DOWN = (200, None), (503, "SlowDown")


def resident(pid, field="VmRSS"):
    return int(re.search(field + r":\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


def check_peak(name, pid, bound):
    """Mapped files, such as the store, do not count. The allocator may add half to the bound."""
    if "libasan" in Path(f"/proc/{pid}/maps").read_text():
        return
    peak = resident(pid, "VmHWM") - resident(pid, "RssFile") - resident(pid, "RssShmem")
    print(f"{name}: peak of {peak // MIB} MiB, bound {bound // MIB} MiB and a half again")
    assert peak <= bound * 1.5, f"{name} outgrew its bound"


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def running_threads(pid):
    running = set()
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):
            if "State:\tR" in (thread / "status").read_text():
                running.add(thread)
    return running


def tcp_sockets():
    """This machine's open connections, with the bytes that each end has yet to send or to read."""
    rows = [line.split() for table in Path("/proc/net").glob("tcp*")
            for line in table.read_text().splitlines()[1:]]
    return [SimpleNamespace(port=int(row[1][-4:], 16), peer_port=int(row[2][-4:], 16),
                            unsent=int(row[4][:8], 16), unread=int(row[4][9:], 16), inode=row[9])
            for row in rows if row[3] == "01"]


def host_and_port(address):
    host, port = address.split(":")
    return host, int(port)


@contextmanager
def watched_agent(cluster, *flags, **options):
    """An agent of one thread, with `admin` for its admin port and `metric(name)`."""
    admin = f"127.0.0.1:{free_port()}"
    with agent(cluster, "--threads", 1, "--admin-listen", admin, *flags, **options) as s3:
        s3.admin = admin
        s3.metric = lambda name: samples(admin)["sacache_agent_" + name]
        yield s3


async def exchange(s3, head, body):
    """A body waits for "100 Continue", as those of the AWS clients do."""
    began = time.monotonic()
    reader, writer = await asyncio.open_connection(*host_and_port(s3.host))
    try:
        writer.write(head)
        lines = await reader.readuntil(b"\r\n\r\n")
        if lines.startswith(b"HTTP/1.1 100"):
            writer.write(body)
            lines = await reader.readuntil(b"\r\n\r\n")
        rest = await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", lines)[1]))
    finally:
        writer.close()
    response = read_response(io.BytesIO(lines + rest))
    response.seconds = time.monotonic() - began
    return response


def offer(s3, requests, rate, relieve=lambda: None):
    """Starts each (method, target, body) on time, whatever has become of those before it. A short
    run offers no more after the first refusal, and calls `relieve` to hasten the rest."""
    async def run():
        start, late, tasks, statuses = time.monotonic(), 0, [], set()

        async def send(method, target, body):
            head = s3.head(method, target, len(body), {"Expect": "100-continue"} if body else {})
            response = await exchange(s3, head, body)
            statuses.add(response.status)
            return response

        for number, request in enumerate(requests):
            await asyncio.sleep(start + number / rate - time.monotonic())
            late = max(late, time.monotonic() - start - number / rate)
            if 503 in statuses and not SOAK:
                relieve()
                break
            tasks.append(asyncio.create_task(send(*request)))
        print(f"offered {len(tasks)}, at worst {late:.3f} s late")
        return await asyncio.wait_for(asyncio.gather(*tasks), PATIENCE)
    return asyncio.run(run())


def outcomes(responses):
    return Counter(response.error for response in responses)


def delays(responses, outcome):
    """Prints them, and returns the median and the 99th percentile."""
    seconds = sorted(response.seconds for response in responses if response.error == outcome)
    median, high = seconds[len(seconds) // 2], seconds[len(seconds) * 99 // 100]
    print(f"{outcome}: {len(seconds)}, median {median:.3f} s, p99 {high:.3f} s, "
          f"longest {seconds[-1]:.3f} s")
    return median, high


@contextmanager
def slow_link(address, rate):
    """Yields a link whose `address` leads here, at `rate` bytes a second for each connection."""
    def carry(source, target, paced):
        with suppress(OSError), source:
            free_at = 0
            while data := source.recv(1 << 16):
                target.sendall(data)
                free_at = max(free_at, time.monotonic() - 0.05) + paced * len(data) / link.rate
                time.sleep(max(free_at - time.monotonic(), 0))
            target.shutdown(socket.SHUT_RDWR)

    def accept():
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.create_connection(host_and_port(address))
                for source, target in (near, far), (far, near):
                    target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=carry, args=(source, target, source is near),
                                     daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        link = SimpleNamespace(address=f"127.0.0.1:{listener.getsockname()[1]}", rate=rate)
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield link
        finally:
            listener.shutdown(socket.SHUT_RDWR)
