"""Takes the README's picture of the status page: screenshot.py FILE."""

import re
import sys
import tempfile
import time
from pathlib import Path

from browser import Browser
from harness import Cluster
from s3_support import Endpoint

SECONDS = 40


def main(target: Path, work: Path) -> None:
    with Cluster(work / "cluster", cache_size="16MiB") as cluster:
        cluster.run("mb", "photos")
        keys = [f"2024/{name}.jpg" for name in ("harbour", "summit", "market")]
        for key in keys:
            cluster.put(f"photos/{key}", bytes(200000))
        client = Endpoint.of(cluster)
        bench = cluster.popen("bench", "--zipf", 0.99, "--objects", 10000, "--sizes", "web",
                              "--duration", f"{SECONDS + 10}s")
        url = re.findall(r"status page is at (\S+)", cluster.log())[0]
        with bench, Browser(work / "profile", url) as page:
            for turn in range(4 * SECONDS):
                client.get("photos", keys[turn % len(keys)])
                time.sleep(0.25)
            target.write_bytes(page.screenshot())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
