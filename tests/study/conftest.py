import sys

import pytest


@pytest.fixture
def sweep(monkeypatch):
    """Runs khmm-sweep in this process. Figures take seconds, so they are drawn on request only."""
    from khmm_torch.study import command, figures, sweep_figures

    draw, compare = figures.of_study, sweep_figures.of_sweep

    def run(*settings, drawn=False):
        monkeypatch.setattr(figures, "of_study", draw if drawn else lambda *_: {})
        monkeypatch.setattr(sweep_figures, "of_sweep", compare if drawn else lambda _: {})
        monkeypatch.setattr(sys, "argv", ["khmm-sweep", *map(str, settings)])
        command.main()

    return run


@pytest.fixture
def report(monkeypatch):
    from khmm_torch.study.report import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["khmm-report", *map(str, arguments)])
        main()

    return run
