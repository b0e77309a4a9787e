"""PyTorch, imported in one place so that its absence gets one clear message."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError(
        "surrogates need PyTorch, which is not installed. Get it with `pip install torch` "
        "(the extra fe2[surrogate]).",
        name="torch",
    )

import torch
from torch import Tensor, nn

__all__ = ["Tensor", "nn", "one_thread", "own_defaults", "torch"]


@contextmanager
def own_defaults() -> Iterator[None]:
    """PyTorch as it comes, whatever the user has set; their settings are put back afterwards."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextmanager
def one_thread() -> Iterator[None]:
    """For small tensors: waking other threads takes longer than the work."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
