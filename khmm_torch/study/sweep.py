"""The keys in which the studies of a folder differ, and the names that those give them."""

from collections.abc import Sequence
from typing import Any

from khmm_torch.study.calls import as_text, brief
from khmm_torch.study.identity import differing
from khmm_torch.study.records import Study

ALWAYS = ("X", "Y", "system", "seed")


class Sweep:
    """`swept` has all keys that differ, and `shown` also any option that a system was given."""

    def __init__(self, studies: dict[str, Study]) -> None:
        self.settings = {name: study.settings for name, study in studies.items()}
        self.swept = differing(*self.settings.values())
        given = (f"system_options.{x}" for s in studies.values() for x in s.identity.system_options)
        self.shown = list(dict.fromkeys([*ALWAYS, *self.swept, *given]))

    def telling(self, first: Sequence[str] = ()) -> list[str]:
        """As few of the swept keys as tell all studies apart, beside those that come `first`."""
        keys = list(first)
        for key in sorted(self.swept, key=self.has_lists):
            if self._distinct([*keys, key]) > self._distinct(keys):
                keys.append(key)
        return keys[len(first) :]

    def has_lists(self, key: str) -> bool:
        return any(isinstance(x.get(key), list | dict) for x in self.settings.values())

    def label(self, study: str, keys: Sequence[str], joint: str = ", ") -> str:
        values = self.settings[study]
        return joint.join(f"{key}={brief(values[key])}" for key in keys if key in values)

    def _distinct(self, keys: list[str]) -> int:
        return len({tuple(as_text(x.get(key)) for key in keys) for x in self.settings.values()})


def as_scalar(value: Any) -> Any:
    return as_text(value) if isinstance(value, list | dict) else value
