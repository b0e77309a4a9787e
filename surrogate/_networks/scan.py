"""The memory blocks along whole paths, for PyTorch."""

from typing import Any

import numpy as np

from surrogate._networks.memory import backward, forward
from surrogate._torch import Tensor, torch


class Scan(torch.autograd.Function):
    """From candidates [batch, rows, n, blocks] to cells and clocks, which have n + 1."""

    @staticmethod
    def forward(context: Any, candidates: Tensor, laws: Tensor) -> Tensor:
        g, law = (x.detach().cpu().contiguous().numpy() for x in (candidates, laws))
        batch, rows, n, blocks = g.shape
        memory = np.zeros((batch, rows + 1, n + 2, blocks), g.dtype)
        forward(g, law, memory)
        context.arrays = g, law, memory
        return torch.from_numpy(memory[:, 1:, :-1]).to(candidates.device)

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor, ...]:
        g, law, memory = context.arrays
        gradients = np.empty_like(g), np.zeros_like(law)
        backward(g, law, memory, seeds[0].cpu().contiguous().numpy(), *gradients)
        return tuple(torch.from_numpy(x).to(seeds[0].device) for x in gradients)
