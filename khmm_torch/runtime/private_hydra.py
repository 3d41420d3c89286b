"""All that the package uses of Hydra's private or undocumented parts. Only its commands need them.

- `with_parser_class`. Hydra 1.3 does not start on Python 3.14 with its own argument parser, and
  takes no other.
- `parse_overrides`. A job of a sweep must know which keys are swept before Hydra starts, and only
  Hydra's parser knows the grammar of an override.
"""

import argparse
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from hydra.core.override_parser.overrides_parser import OverridesParser

TESTED_WITH = {"hydra-core": "1.3.8"}
"""The newest version that has passed the tests. `pyproject.toml` stops at its minor release."""


def with_parser_class(parser: type[argparse.ArgumentParser]) -> AbstractContextManager[Any]:
    return patch("hydra._internal.utils.argparse", SimpleNamespace(ArgumentParser=parser))


def parse_overrides(arguments: list[str]) -> list[Any]:
    return OverridesParser.create().parse_overrides(arguments)
