"""Getting torch's forward-mode differentiation ready."""

import warnings

from torch.autograd import forward_ad


def load_forward_rules() -> None:
    """Load what the first `jvp` of a process would, without the warning that it would print.

    torch builds those rules with its own deprecated `torch.jit.script`, which no caller can avoid.
    Call this on import: the warning filters are shared by all threads.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*torch\.jit\.")
        if load := getattr(forward_ad, "_maybe_load_decompositions", None):
            load()
