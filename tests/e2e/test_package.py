"""The Debian package, unpacked outside the checkout, and the other files of deploy/."""

import re
import shutil
import subprocess
import sys

import pytest

from harness import BIN, ROOT, environment, run
from installing import do_main_job, make_package, output


def test_the_package(tmp_path):
    package, usr = make_package(tmp_path), tmp_path / "root/usr"
    output("dpkg-deb", "--extract", package, usr.parent)
    depends = output("dpkg-deb", "--field", package, "Depends")
    assert all(name in depends for name in ("libgrpc", "liblmdb", "libssl", "libuv", "adduser"))
    assert "-dev" not in depends
    do_main_job(usr, tmp_path / "home")

    commands = re.findall(r"^  (\w+) +[A-Z][a-z]", run("--help").stdout.decode(), re.M)
    pages = {path.name.removesuffix(".1.gz"): path for path in usr.glob("share/man/man1/*")}
    assert set(pages) == {"sacache"} | {f"sacache-{name}" for name in
                                        [*commands, "cachenode", "storagenode"]}
    shown = subprocess.run(["man", "--warnings", "-l", pages["sacache"], pages["sacache-init"]],
                           capture_output=True, text=True, check=True)
    assert not shown.stderr and "tls.ca FILE" in shown.stdout
    assert all(flag in shown.stdout
               for flag in re.findall(r"--[a-z-]+", run("init", "--help").stdout.decode()))

    protos = usr / "share/sacache/proto"
    output(sys.executable, "-m", "grpc_tools.protoc", f"-I{protos}", f"-o{tmp_path}/set",
           protos / "sacache/v1/storage.proto", protos / "sacache/v1/node.proto")

    units = sorted(usr.glob("lib/systemd/system/*"))
    assert len(units) == 3
    for unit in units:
        text = unit.read_text()
        assert "\nType=notify\n" in text and "\nUser=sacache\n" in text
        unit.write_text(text.replace("ExecStart=", f"ExecStart={usr}/bin/"))
    if shutil.which("systemd-analyze"):
        assert not output("systemd-analyze", "verify", "--man=no", *units, stderr=subprocess.STDOUT)


@pytest.mark.parametrize("line, expected", [
    ("sacache ce", "certify"),
    ("sacache --cluster c.yaml che", "check"),
    ("sacache init --st", "--storage-hosts"),
    ("sacache get --routing ", "adaptive hash two-choices"),
    ("sacache init --dir ", ""),
    ("sacache-storagenode --veri", "--verify --verify-backup"),
])
def test_completion(line, expected):
    script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); '
              '_sacache "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}"')
    assert output("bash", "-c", script, ROOT / "deploy/completion.sh", *line.split(" "),
                  env=environment({"PATH": f"{BIN}:/usr/bin:/bin"})).strip() == expected


def test_the_examples_are_valid(tmp_path):
    run("init", "--dir", tmp_path, "--storage-hosts", "localhost")
    examples = list((ROOT / "deploy/examples").iterdir())
    assert examples
    for example in examples:
        run("check", "--offline", "--cluster", shutil.copy(example, tmp_path))
