import json
from pathlib import Path

import pytest

STORED = Path(__file__).parents[1] / "stored"
RELEASES = ["3c98f15", "012f49a"]


@pytest.fixture(params=RELEASES)
def release(request):
    """A folder that `record.py` wrote with a released commit's own code."""
    return STORED / request.param


@pytest.fixture
def recorded(release):
    return lambda name: json.loads((release / f"{name}.json").read_text())
