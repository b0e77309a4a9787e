"""An LSTM that is clocked by strain, not by steps.

It is a peephole LSTM with coupled input and forget gates, in memory blocks of a few cells:

    candidate g = G strain;   c <- f c + (1 - f) g;   h = o c;   stress = C strain - G^T h

The forget gates f look at the cells through the peephole g - c, and stay at one until strain has
carried the candidate past a learned threshold (see `memory`). So a zero increment changes nothing,
small strains are exactly elastic, and the step size hardly matters. The output gates o come from
all blocks' clocks, which lets yielding in one part of a cell change what the others contribute.
"""

from surrogate._networks.return_map import CODE_WIDTH, ReturnMapNetwork
from surrogate._torch import Tensor, nn, torch

_GATE_WIDTH = 32


class StrainLSTM(ReturnMapNetwork):
    def __init__(
        self, descriptors: int, units: int = 32, learns_stiffness: bool = False, components: int = 3
    ) -> None:
        super().__init__(descriptors, units, learns_stiffness, components)
        self.from_clocks = nn.Linear(units, _GATE_WIDTH)
        self.from_code = nn.Linear(CODE_WIDTH, _GATE_WIDTH, bias=False)
        self.to_gates = nn.Linear(_GATE_WIDTH, units)
        nn.init.zeros_(self.to_gates.weight)
        nn.init.zeros_(self.to_gates.bias)

    def output_gates(self, clock: Tensor, code: Tensor) -> Tensor:
        # The small factors slow these layers' learning to the pace of the blocks'.
        mixed = self.from_clocks(torch.log1p(10 * clock)) + self.from_code(code)[:, None]
        return 2 * torch.sigmoid(0.1 * self.to_gates(torch.tanh(0.3 * mixed)))
