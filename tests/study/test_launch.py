"""The commands under Python 3.14's check of help strings, imitated where it is absent."""

import argparse
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
from hydra._internal.utils import get_args_parser

from khmm_torch.cli.command import build_parser

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture(autouse=True)
def checked_help(monkeypatch):
    add_argument = argparse._ActionsContainer.add_argument

    def checking(container, *flags, **options):
        action = add_argument(container, *flags, **options)
        try:
            if action.help and "%" in action.help:
                argparse.HelpFormatter("command")._expand_help(action)
        except (TypeError, ValueError, KeyError) as error:
            raise ValueError("badly formed help string") from error
        return action

    if sys.version_info < (3, 14):
        monkeypatch.setattr(argparse._ActionsContainer, "add_argument", checking)


def test_the_check_refuses_hydras_own_parser():
    with pytest.raises(ValueError, match="badly formed"):
        get_args_parser()


@pytest.mark.parametrize(
    ("script", "flag", "text"),
    [
        ("sweep.py", "--help", "em_tolerance"),
        ("sweep.py", "--hydra-help", "Install or Uninstall shell completion"),
        ("benchmark.py", "--help", "scale"),
    ],
)
def test_the_scripts_print_their_help(script, flag, text, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, flag])
    monkeypatch.setattr(sys, "path", sys.path.copy())
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(SCRIPTS / script), run_name="__main__")
    assert text in capsys.readouterr().out


def test_a_multirun_runs(sweep, tmp_path):
    sweep("--multirun", "X=2", "Y=2", "N=200,300", "trials=1", "methods=MM", f"out={tmp_path}")
    assert pd.read_csv(tmp_path / "results.csv").N.tolist() == [200, 300]


def test_the_other_commands_print_their_help(report, capsys):
    assert "--sensor" in build_parser().format_help()
    with pytest.raises(SystemExit, match=r"^0$"):
        report("--help")
    assert "--out" in capsys.readouterr().out
