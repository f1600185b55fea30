"""`tests/run.sh deploy`. The file's name keeps it out of an ordinary run."""

import os
import shutil

import pytest

from harness import ROOT
from installing import do_main_job, make_package, output
from lan import run_in_sandbox


@pytest.mark.skipif(os.geteuid() != 0, reason="installing the package needs root")
def test_a_packaged_cluster_grows_and_restarts_under_load(tmp_path):
    run_in_sandbox("-m", "hosts_story", make_package(tmp_path), tmp_path, timeout=900)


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
