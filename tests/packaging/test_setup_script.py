"""The step that installs system libraries, against stand-ins for Debian's tools."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SETUP = Path(__file__).parents[2] / "scripts" / "setup.sh"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the step is for Linux only")


def install(folder, user):
    tools = {
        "id": f"echo {user}",
        "sudo": "exit 1",
        "dpkg-query": 'case "$*" in *present*) echo ii ;; *) exit 1 ;; esac',
        "apt-get": 'echo "$@" >> apt.log',
    }
    for name, body in tools.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    script = 'set -euo pipefail; source "$0"; install_system_packages present absent'
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    return subprocess.run(["bash", "-c", script, SETUP], check=True, **options).stderr


def test_root_installs_only_what_is_missing(tmp_path):
    assert "Please run" not in install(tmp_path, user=0)
    assert (tmp_path / "apt.log").read_text().endswith("--no-install-recommends absent\n")


def test_without_the_rights_it_prints_the_command_and_goes_on(tmp_path):
    assert "sudo apt-get install absent\n" in install(tmp_path, user=1000)
    assert not (tmp_path / "apt.log").exists()
