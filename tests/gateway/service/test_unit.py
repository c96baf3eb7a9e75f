import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNIT = Path(__file__).parents[3] / "systemd" / "depot-gateway.service"

pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")


def analyze(*words):
    return subprocess.run(["systemd-analyze", *words], capture_output=True, text=True, check=False)


def test_the_unit_is_hardened():
    assert analyze("security", "--offline=true", "--threshold=20", UNIT).returncode == 0


def test_the_unit_has_no_misspelt_key(tmp_path):
    unit = tmp_path / UNIT.name
    program = "/opt/depot-gateway/.venv/bin/depot-gateway"
    unit.write_text(UNIT.read_text().replace(program, sys.executable))
    result = analyze("verify", "--recursive-errors=no", unit)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_unit_lets_the_solver_lower_its_priority():
    """systemd applies the filters in order, so the call must be allowed after its group is not."""
    filters = [
        line for line in UNIT.read_text().splitlines() if line.startswith("SystemCallFilter")
    ]
    assert "setpriority" in analyze("syscall-filter", "@resources").stdout
    assert filters[-1] == "SystemCallFilter=setpriority"
