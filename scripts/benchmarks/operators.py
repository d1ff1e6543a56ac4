"""The time of one evaluation, with its gradient, of a path operator that a module gives and of the constant one.

Both are the mean of the neighbours on 16 by 16 cells, lagged, over 20 years of simulated counts. It exits with 1 if
the learned one takes more than twice as long.
"""

import sys
import time

import numpy as np
import pandas as pd
import torch

import spatiotorch as st
from spatiotorch import graphical as g
from spatiotorch import nn

MOST_RATIO = 2.0


class Weights(nn.Module):
    """A free number for each entry."""

    def __init__(self, start):
        super().__init__()
        self.weights = nn.Parameter(start)

    def forward(self):
        return self.weights.value


def main():
    year, x, y = np.indices((20, 16, 16)).reshape(3, -1)
    table = pd.DataFrame({"year": year, "x": x, "y": y, "count": np.random.default_rng(0).poisson(3, len(x))})
    graph = g.Graph.grid(table)
    averaging = (0.5 * graph.averaging()).tocsr().sorted_indices()
    operators = {
        "constant": g.Matrix("cell", averaging),
        "learned": g.Matrix("cell", Weights(averaging.data), pattern=averaging),
        "movement": g.Movement("cell", "x"),
    }
    losses, seconds = {}, {name: [] for name in operators}
    for name, operator in operators.items():
        field = g.PathField(operator * g.Lag("year"), nn.Kronecker(g.Steps("year"), g.Places("cell", graph)))
        losses[name] = st.Laplace(
            nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("1"), "field": field}), table
        )
    for _ in range(15):
        for name, loss in losses.items():
            with torch.no_grad():
                for parameter in loss.parameters():
                    parameter += 1e-3
            began = time.perf_counter()
            loss().backward()
            seconds[name].append(time.perf_counter() - began)
    medians = {name: np.median(times) for name, times in seconds.items()}
    for name, median in medians.items():
        print(f"{name:9} {1000 * median:6.1f} ms, {median / medians['constant']:.2f} times the constant operator")
    return int(max(medians.values()) > MOST_RATIO * medians["constant"])


if __name__ == "__main__":
    sys.exit(main())
