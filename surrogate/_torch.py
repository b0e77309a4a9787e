"""PyTorch, imported in one place so that its absence gets one clear message."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager

from fe2._runtime.launcher import cores_per_rank, launched_size

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError(
        "surrogates need PyTorch, which is not installed. Get it with `pip install torch` "
        "(the extra fe2[surrogate]).",
        name="torch",
    )

import torch
from torch import Tensor, nn

if launched_size() > 1:
    torch.set_num_threads(max(1, int(cores_per_rank())))

__all__ = ["Tensor", "nn", "one_thread", "torch"]


@contextmanager
def one_thread() -> Iterator[None]:
    """For small tensors: waking other threads takes longer than the work."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
