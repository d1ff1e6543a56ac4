"""Time and memory of the scalable path: 7 correlated species at 5,000 simulated sites, with 8 covariates.

The exact model is timed on 160 of the sites in the same run, and must refuse all 5,000 at once.
"""

import argparse
import resource
import sys
import time

import numpy as np
import torch
from lightning.pytorch import Callback

import spatiotorch as st
from spatiotorch.errors import TooLargeError
from spatiotorch.linalg import warm_up
from spatiotorch.models.joint_gp.recipe import JointGP
from spatiotorch.models.joint_gp.simulate import COVARIATES, FISH, PLANTS, simulate_coast


def recipe(scalable):
    responses = {"inputs": [f"scale({name})" for name in COVARIATES], "additive": True, "correlated": True}
    space = {"inputs": ["x", "y"], "kernel": "matern32", "correlated": True}
    return JointGP(
        responses=[*FISH, *PLANTS],
        family=dict.fromkeys(FISH, "nbinom2") | dict.fromkeys(PLANTS, "binomial"),
        effort=dict.fromkeys(FISH, "volume") | dict.fromkeys(PLANTS, "points"),
        scalable=scalable,
        terms={
            "response": responses | ({"size": 16} if scalable else {}),
            "bottom": {"inputs": ["bottom"], "kernel": "categorical", "correlated": True},
            "space": space | ({"mesh": {"cutoff": 2.5}} if scalable else {}),
        },
    )


class Trace(Callback):
    """Prints each step, with the CPU seconds so far in evaluations and in the information matrix."""

    def on_train_start(self, trainer, _module):
        self.optimizer, self.began = trainer.optimizers[0], time.process_time()
        self.seconds = {"evaluate": 0.0, "information": 0.0}
        for name in self.seconds:
            setattr(self.optimizer.objective, name, self._timed(name, getattr(self.optimizer.objective, name)))
        print("step     objective  decrement  evaluations  in them  in information  in all", flush=True)

    def on_train_batch_end(self, *_):
        optimizer, (evaluating, informing) = self.optimizer, self.seconds.values()
        print(
            f"{optimizer.steps:4} {optimizer.at.value:13.4f} {optimizer.decrement:10.2e} "
            f"{optimizer.objective.evaluations:12} {evaluating:8.1f} {informing:15.1f} "
            f"{time.process_time() - self.began:7.1f}",
            flush=True,
        )

    def _timed(self, name, function):
        def timed(*arguments):
            began = time.process_time()
            try:
                return function(*arguments)
            finally:
                self.seconds[name] += time.process_time() - began

        return timed


def evaluation_seconds(model, table):
    """Of the objective and its gradient, from the mode."""
    laplace = st.Laplace(model, table)
    laplace().backward()
    began = time.process_time()
    laplace().backward()
    return time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=5000)
    parser.add_argument("--standard-errors", action="store_true", help="one more evaluation for each parameter")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warm_up()
    sites, exact, scalable = simulate_coast(arguments.sites, plant_share=1), recipe(False), recipe(True)
    table, few = exact.prepare(sites), exact.prepare(sites.iloc[:160])

    model, began = exact.build(table), time.process_time()
    try:
        st.Laplace(model, table).engine  # noqa: B018 - building it is what checks the memory
    except TooLargeError as error:
        print(f"Refused in {time.process_time() - began:.1f} s: {error}")

    options = {"standard_errors": arguments.standard_errors, "progress": False, "device": "cpu"}
    began, wall = time.process_time(), time.perf_counter()
    fit = st.fit(scalable.build(table), table, callbacks=[Trace()], **options)
    seconds, wall = time.process_time() - began, time.perf_counter() - wall
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    latent = sum(len(values) for values in fit.posterior.latent.values())
    truth = np.concatenate([sites[f"link_{name}"] for name in FISH + PLANTS])
    error = np.sqrt(np.mean((fit.predict(offset=False)["link"].to_numpy() - truth) ** 2))
    print(f"{len(table):,} rows, {latent:,} latent values, {fit.n_parameters} parameters, converged: {fit.converged}")
    print(f"Fit: {fit.record.steps} steps and {fit.record.evaluations} evaluations")
    print(f"{seconds:.0f} CPU seconds, {wall:.0f} on the clock, peak memory {peak:.2f} GB")
    print(f"RMSE of the predictor: {error:.3f}, against a standard deviation of {truth.std():.2f}")
    for check in fit.checks:
        if check.status == "failed":
            print(check.message)
    many, small = evaluation_seconds(fit.model, table), evaluation_seconds(exact.build(few), few)
    print(f"One evaluation: {many:.2f} s, which is {many / small:.1f} times the exact model's on 160 sites")


if __name__ == "__main__":
    main()
