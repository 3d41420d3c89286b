import pytest
import torch

import khmm_torch as khmm
from khmm_torch.runtime.eager import eager

# torch's compiler warns about itself, and hides some of that only from the default filters.
pytestmark = pytest.mark.filterwarnings("ignore:::torch")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()
    yield
    torch.compiler.reset()


def test_calls_of_any_number_of_functions_use_up_no_recompilations():
    count, graphs = torch._dynamo.config.recompile_limit + 2, []
    functions = [eager(lambda *tensors: sum(tensors).exp()) for _ in range(count)]

    def program(x):  # a graph cannot end inside a loop, so torch meets each call as a new frame
        results = []
        for number, function in enumerate(functions):
            results.append(function(x, *[x] * number))
        return results

    compiled = torch.compile(program, backend=lambda graph, _: graphs.append(graph) or graph)
    with torch._dynamo.config.patch(fail_on_recompile_limit_hit=True):
        assert compiled(torch.ones(())) == program(torch.ones(()))
    assert not graphs


def test_a_layers_warning_names_the_callers_file():
    with pytest.warns(khmm.EstimateWarning) as said:
        khmm.TransitionEstimator([[1, 0], [0, 1]])([0, 0, 0, 1])
    assert {x.filename for x in said if x.category is khmm.EstimateWarning} == {__file__}
