"""Checking the shapes in annotations on every call, without repeating a check that has passed.

A check depends only on the types and shapes of a call, which a search repeats thousands of times.
"""

import functools
import inspect
import threading

import jaxtyping
import numpy as np
import torch

_jaxtyped = jaxtyping.jaxtyped
_checks, _passed, _latest = {}, set(), threading.local()


def check_in(modules):
    """Before they are imported. The hook looks up its decorator by name."""
    jaxtyping.jaxtyped = lambda typechecker: functools.partial(checked, typechecker=typechecker)
    jaxtyping.install_import_hook(modules, "beartype.beartype")


def checked(function, typechecker):
    if not inspect.isfunction(function):
        return _jaxtyped(function, typechecker=typechecker)
    code = function.__code__

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        key = (code, *keywords, *map(_form, (result, *arguments, *keywords.values())))
        if key not in _passed:
            if code not in _checks:
                stand_in = functools.wraps(function)(lambda *_, **__: _latest.result)
                _checks[code] = _jaxtyped(stand_in, typechecker=typechecker)
            _latest.result = result
            try:
                _checks[code](*arguments, **keywords)
            finally:
                del _latest.result
            _passed.add(key)
        return result

    return call


def _form(value):
    """All that beartype looks at. Of a named tuple, that is its class."""
    if isinstance(value, (torch.Tensor, np.ndarray)):
        return type(value), value.shape, value.dtype
    return (type(value), *map(_form, value)) if type(value) in (tuple, list) else type(value)
