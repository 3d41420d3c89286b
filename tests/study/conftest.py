import importlib
import sys
import textwrap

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
def write_module(tmp_path, monkeypatch):
    """Writes a module into the current folder. As in a new process, none of them is loaded."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    written = set()

    def forget():
        for name in [x for x in sys.modules if x.partition(".")[0] in written]:
            del sys.modules[name]

    def write(source, name="mine"):
        file = tmp_path / f"{name.replace('.', '/')}.py"
        file.parent.mkdir(exist_ok=True)
        file.write_text(textwrap.dedent(source), "utf-8")
        written.add(name.partition(".")[0])
        forget()
        importlib.invalidate_caches()

    yield write
    forget()


@pytest.fixture
def report(monkeypatch):
    from khmm_torch.study.report import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["khmm-report", *map(str, arguments)])
        main()

    return run
