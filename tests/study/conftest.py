import sys

import pytest


@pytest.fixture
def sweep(monkeypatch):
    """Runs khmm-sweep in this process. Figures take seconds, so they are drawn on request only."""
    from khmm_torch.study import command, figures

    draw = figures.of_study

    def run(*settings, drawn=False):
        monkeypatch.setattr(figures, "of_study", draw if drawn else lambda frame: {})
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
