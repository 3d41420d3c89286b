"""The labels of a column that no sensor lists: groups, a covariate's classes, or true states."""

from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import folded, is_absent, tidy
from khmm_torch.data.observations import MISSING

GROUPS = "--group-column"  # the key of the groups in `Source.levels`, beside the covariates' names
_CLASSES_TOO = ("none", "-1", "-")  # as a symbol, each of these would be missing


class Levels:
    """They are numbered as they first appear. Over `most` are an identifier or a measurement."""

    def __init__(self, what: str, most: int) -> None:
        self._what, self._most, self._codes = what, most, dict[str, int]()
        self.spellings: list[dict[str, None]] = []

    @property
    def labels(self) -> list[str]:
        return [next(iter(texts)) for texts in self.spellings]

    def code(self, cell: str) -> int:
        if is_absent(label := tidy(cell)) and label.casefold() not in _CLASSES_TOO:
            return MISSING
        if (code := self._codes.setdefault(folded(label), len(self._codes))) >= self._most:
            cause = f"{self._what} has over {self._most} labels, which is the limit"
            raise TableError(f"{cause}: is it the right column?")
        self.spellings += [{}] * (code == len(self.spellings))
        self.spellings[code][label] = None
        return code
