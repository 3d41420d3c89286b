"""Problems as the estimators pose them, for the tests of what lies behind those."""

from khmm_torch.data.preparation import prepare
from khmm_torch.estimators.core.problem import pose
from khmm_torch.markov.constraints import rate_matrix, transition_matrix


def posed(y, sensor, *, known=None, tied=None, pseudocount=0, **data):
    panel = prepare(y, sensor, {"known": known, "tied": tied}, counted=True, **data).centred()
    return pose(panel, (rate_matrix if panel.has_rates else transition_matrix)(panel), pseudocount)
