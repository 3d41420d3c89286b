import kernels
import torch

from benchmarks.stand_in import DEVICE, stand_in
from khmm_torch.runtime.devices import on_host


@kernels.needs_triton
def test_one_copy_fetches_tensors_of_any_type_with_their_gradients():
    given = [
        torch.rand(2, 3),
        torch.tensor(2**53 - 1),
        torch.tensor([True, False]),
        torch.ones(0, 2),
    ]
    with stand_in() as device:
        away, found = [x.to(DEVICE) for x in given], []
        away[0].requires_grad_()
        assert device.counted(lambda: found.extend(on_host(*away, None, "text"))).copies == 1
        found[0][1].sum().backward()
        assert away[0].grad.tolist() == [[0] * 3, [1] * 3]
    assert found[4:] == [None, "text"]
    assert [x.requires_grad for x in found[:4]] == [True, False, False, False]
    torch.testing.assert_close(found[:4], given, rtol=0, atol=0)
