"""What `make install` asks of pip, with a pip that only takes notes."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_torch_is_replaced_when_another_build_is_named_and_then_kept(tmp_path):
    (tmp_path / "bin").mkdir()
    log = tmp_path / "log"
    for tool in (tmp_path / "bin/pip", tmp_path / "bin/python"):
        tool.write_text(f'#!/bin/sh\necho "$@" >> "{log}"\n')
        tool.chmod(0o755)

    def installed(*settings):
        log.write_text("")
        line = ["make", "install", "PYTHON=true", f"VENV={tmp_path}", *settings]
        subprocess.run(line, cwd=ROOT, env={"PATH": os.environ["PATH"]}, check=True)
        calls = [x for x in log.read_text().splitlines() if "torch" in x and "install" in x]
        return [x.partition("--no-compile ")[2] for x in calls]

    other = "torch --index-url https://example.org/cu126"
    assert installed() == ["torch==2.13.0"]
    assert installed() == []
    assert installed(f"TORCH={other}") == [f"--force-reinstall {other}"]
    assert installed(f"TORCH={other}") == installed() == []
    assert installed("TORCH=torch==2.13.0") == ["--force-reinstall torch==2.13.0"]
