import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.one_backend
def test_the_solver_is_silent_where_its_installer_compiled_no_bytecode(tmp_path):
    """As with uv. Python then warns of the backslashes in diffcp's docstrings as it imports it."""
    installed = Path(find_spec("diffcp").origin).parent
    shutil.copytree(installed, tmp_path / "diffcp", ignore=shutil.ignore_patterns("__pycache__"))
    script = (
        f"import sys, warnings; sys.path.insert(0, {str(tmp_path)!r}); import khmm_torch as khmm; "
        "warnings.simplefilter('ignore', khmm.EstimateWarning); "
        "khmm.method_of_moments(([0] * 30 + [1] * 30) * 9, [[0.9, 0.1], [0.1, 0.9]]); "
        "print(sys.modules['diffcp'].__path__[0])"
    )
    run = subprocess.run([sys.executable, "-Werror", "-c", script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == (f"{tmp_path / 'diffcp'}\n", "")
