"""All that the package uses of jaxtyping's undocumented parts.

- `dtype_name`. A record's annotations give compiled code the types of its arrays. No public call
  reads an annotation's dtype, and the alternative is to state every field's type twice.
"""

from typing import Any

from jaxtyping import AbstractArray

TESTED_WITH = {"jaxtyping": "0.3.11"}
"""The newest version that has passed the tests. `pyproject.toml` stops at its minor release."""


def dtype_name(annotation: Any) -> str | None:
    """The first that an array's annotation admits. None for any other annotation."""
    is_array = isinstance(annotation, type) and issubclass(annotation, AbstractArray)
    return annotation.dtypes[0] if is_array else None
