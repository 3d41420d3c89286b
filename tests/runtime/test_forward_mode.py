import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_first_forward_mode_of_a_process_prints_nothing():
    script = (
        "import torch, khmm_torch as khmm; model = khmm.random_hmm(2, 2, seed=0); "
        "value = lambda P, f=khmm.log_likelihood: f([0, 1, 1], model._replace(transition=P)); "
        "print(torch.func.jacfwd(value)(model.transition).isfinite().all().item())"
    )
    run = subprocess.run([sys.executable, "-Werror", "-c", script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("True\n", "")
