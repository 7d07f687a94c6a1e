"""Recover the width of a mock filament by gradient descent through `WebFeatures`.

The observed catalogues and the simulated ones share no random numbers. Only a summary is matched: the mean
square distance of the galaxies from the ridge that is found among them.
"""

import torch

import torchridge as tr

TRUE_WIDTH = 0.06


def simulate(width: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    """A batch of catalogues scattered about a wave, differentiable in the scatter's width."""
    along = 6 * torch.rand(4, 500, generator=generator)
    return torch.stack([along, 0.5 * along.sin()], dim=-1) + width * torch.randn(4, 500, 2, generator=generator)


def main(steps: int = 40) -> float:
    generator, layer = torch.Generator().manual_seed(0), tr.nn.WebFeatures(0.2, tr.Euclidean(2))

    def summary(width: torch.Tensor) -> torch.Tensor:
        distance = layer(simulate(width, generator))[..., layer.feature_names.index("distance")]
        return distance.square().mean().log()

    observed = summary(torch.tensor(TRUE_WIDTH))
    log_width = torch.tensor(0.2).log().requires_grad_()
    optimiser = torch.optim.SGD([log_width], lr=0.03)
    for step in range(steps):
        optimiser.zero_grad()
        loss = (summary(log_width.exp()) - observed).square()
        loss.backward()
        optimiser.step()
        if step % 5 == 0:
            print(f"step {step:2}: loss {loss.item():.4f}, width {log_width.exp().item():.4f}")
    print(f"recovered {log_width.exp().item():.4f}; the truth is {TRUE_WIDTH}")
    return log_width.exp().item()


if __name__ == "__main__":
    main()
