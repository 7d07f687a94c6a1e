"""Powers of two whose rounding does not depend on the number of threads.

A CPU thread ends its share of a tensor with scalar code, which rounds differently from its vector code. Here each
share is a whole number of vectors, so that a cluster's workers find the same catalogue as one process.
"""

import torch
from torch import Tensor

from torchridge._sums.device import is_host

_VECTORS, _LEAST_SHARE = 64, 32768  # Elements that torch takes at a time, and the fewest that it gives a thread.


def exp2_(exponent: Tensor) -> Tensor:
    count, threads = exponent.numel(), torch.get_num_threads()
    if count <= _LEAST_SHARE or exponent.requires_grad or not (is_host(exponent.device) and exponent.is_contiguous()):
        return exponent.exp2_()
    shared = count - count % (_LEAST_SHARE if count < threads * _LEAST_SHARE else _VECTORS * threads)
    flat = exponent.view(-1)
    flat[:shared].exp2_()
    flat[shared:].exp2_()
    return exponent
