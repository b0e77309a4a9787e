"""Your own torch.nn.Module as the material of a structure."""

from pathlib import Path

import torch

import fe2
import surrogate


class Softening(torch.nn.Module):
    """Any differentiable (strain, state) -> (stress, state) will do. This one needs no state."""

    def __init__(self) -> None:
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor([[30.0, 3, 0], [3, 9, 0], [0, 0, 4]]))

    def forward(
        self, strain: torch.Tensor, state: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        return (0.2 * strain + 0.004 * torch.tanh(strain / 0.005)) @ self.stiffness, state


case = fe2.load_case(Path(__file__).parent / "cases/plate.toml")
assert isinstance(case, fe2.StructureCase)
result = case.solve(material=surrogate.NetworkMaterial(Softening()), zoom=())
print(f"peak force {result.reactions['top'][:, 1].max():.4f} kN")
