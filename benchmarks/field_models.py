"""Dense PyTorch proxies, built and trained as the field does. This needs PyTorch."""

from itertools import pairwise
from typing import Any, NamedTuple

import opfcert
from opfcert.networks.network import Scale
from opfcert.power.dc.samples import draw_dataset

SAMPLES = 20_000
EPOCHS = 60


class Proxy(NamedTuple):
    """Its inputs are standardised. Its outputs are in per unit, or else pass a sigmoid from PMIN to
    PMAX and then the proportional repair."""

    hidden: tuple[int, ...]
    repaired: bool

    @property
    def tie(self) -> dict[str, Any]:
        if self.repaired:
            return {"inputs": "mw", "outputs": "range", "repair": "proportional"}
        return {"inputs": "mw", "outputs": "pu"}

    def module(self, grid: opfcert.Grid) -> Any:
        from torch import nn

        layers = []
        for sizes in pairwise([grid.n_load, *self.hidden, grid.n_gen]):
            layers += [nn.Linear(*sizes), nn.ReLU()]
        return nn.Sequential(*layers[:-1], *[nn.Sigmoid()] * self.repaired)

    def dispatch(self, grid: opfcert.Grid, outputs: Any, demand: Any) -> Any:
        """In MW. The demand is a column."""
        if not self.repaired:
            return grid.base_mva * outputs
        least, most = outputs.new_tensor(grid.gen_min), outputs.new_tensor(grid.gen_max)
        made = least + outputs * (most - least)
        shortfall = demand - made.sum(1, keepdim=True)
        way = most.where(shortfall > 0, least) - made
        return made + shortfall * way / way.sum(1, keepdim=True)

    def trained(self, grid: opfcert.Grid, domain: opfcert.Domain, seed: int) -> tuple[Any, Scale]:
        """The module, and the scaler of its inputs."""
        import torch

        torch.manual_seed(seed)
        torch.set_num_threads(1)
        data = draw_dataset(grid, domain, SAMPLES)
        scaler = Scale(data.load_mw.mean(axis=0), data.load_mw.std(axis=0))
        x = torch.tensor((data.load_mw - scaler.offset) / scaler.factor, dtype=torch.float32)
        optimal = torch.tensor(data.dispatch, dtype=torch.float32)
        model = self.module(grid)
        adam = torch.optim.Adam(model.parameters(), 1e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, EPOCHS)
        for _ in range(EPOCHS):
            for batch in torch.randperm(len(x)).split(128):
                made = self.dispatch(grid, model(x[batch]), optimal[batch].sum(1, keepdim=True))
                adam.zero_grad()
                ((made - optimal[batch]) / grid.base_mva).square().mean().backward()
                adam.step()
            schedule.step()
        return model, scaler
