"""`tests/run.sh deploy`. The file's name keeps it out of an ordinary run."""

import os
import shutil
import subprocess
import sys

import pytest

from harness import ROOT, environment
from installing import do_main_job, make_package, output

# Nothing that is made inside is visible to this machine, or outlives the first process. Loopback
# comes up first, or urllib3 decides on import that there is no IPv6.
SANDBOX = ["unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc",
           "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def test_a_packaged_cluster_grows_and_restarts_under_load(tmp_path):
    if subprocess.run([*SANDBOX, "true"], capture_output=True).returncode != 0:
        pytest.skip("this user has no right to make namespaces")
    subprocess.run([*SANDBOX, sys.executable, ROOT / "tests/e2e/hosts_story.py",
                    make_package(tmp_path), tmp_path], check=True, timeout=900,
                   env=environment({"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}))


def test_a_clone_builds_installs_and_runs(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    source, build, prefix = tmp_path / "source", tmp_path / "source/build", tmp_path / "prefix"
    output("git", "clone", "--quiet", ROOT.as_uri(), source)
    output("cmake", "-S", source, "-B", build, "-DBUILD_TESTING=OFF")
    output("cmake", "--build", build, "--parallel", os.cpu_count())
    output("cmake", "--install", build, "--prefix", prefix)
    shutil.rmtree(source)
    do_main_job(prefix, tmp_path / "home")
