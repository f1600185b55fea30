"""Reads the pages of an admin port."""

import re
import urllib.error
import urllib.request

from harness import PATIENCE


def fetch(address, path, **options):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(f"http://{address}{path}", **options),
                         timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def samples(address):
    lines = [line for line in fetch(address, "/metrics")[1].splitlines() if line[0] != "#"]
    return {re.sub(r'cluster="[^"]*",node="[^"]*",?', "", name).replace("{}", ""): float(value)
            for name, value in (line.rsplit(" ", 1) for line in lines)}
