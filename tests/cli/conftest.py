import json
import shlex
import sys
from pathlib import Path

import pytest

from khmm_torch.cli.command import main
from khmm_torch.runtime.compiled import NOTICE

SENSORS = {
    "binary.csv": "state,0,1\n0,0.95,0.05\n1,0.1,0.9\n",
    "seen.csv": ",0,1\nalive,0.2,0.8\ndead,1,0\n",
}


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs a line in a folder of its own. It gives the JSON, the text, or the one line of error."""
    monkeypatch.chdir(tmp_path)

    def call(line, **files):
        for name, content in (SENSORS | {f"{x}.csv": y for x, y in files.items()}).items():
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        monkeypatch.setattr(sys, "argv", ["khmm-fit", *shlex.split(line)])
        try:
            main()
        except SystemExit:
            (message,) = (x for x in capsys.readouterr().err.splitlines() if NOTICE not in x)
            return message
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in line else printed

    return call
