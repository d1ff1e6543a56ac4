"""The simulation experiment of Thorson, Munch and Swain (2017): does AIC find the rank of B, and is B unbiased?

    python scripts/studies/community_ranks.py --replicates 20 --store runs/ranks
    python scripts/studies/community_ranks.py --productivity 1 --store runs/ranks      # the less informative variant

Each replicate has four species at 25 sites for 40 years, with the rank 2 matrix of the paper's Eq. 12. It is fitted at
ranks 0 to 4 and with independent species. Ranks 3 and 4 creep along directions that such data hardly determine, so
unless `--thorough` is given, one that is more than 2 behind rank 2 in AIC after 8 steps is left there and reported as
abandoned. Also only with `--thorough` is the Hessian measured and checked.
"""

import time
import warnings

import numpy as np
import pandas as pd
import torch
from running import command_line, run

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.models.community.simulate import TWO_PAIRS, simulate_community

MODELS = {"diagonal": None, **{f"rank {rank}": rank for rank in range(5)}}
SCREENING_STEPS, BEHIND = 8, 2.0


class AtSites(nn.Precision):
    """A Matérn field with the vertices after the first `sites` integrated out: the same likelihood for less work."""

    def __init__(self, matern, sites):
        super().__init__()
        self.matern, self.pattern = matern, nn.Pattern(sites, *np.tril_indices(sites))

    def setup(self, table):
        self.matern.setup(table)

    def project(self, table):
        return self.matern.project(table)[:, : self.size]

    def dense(self):
        n, values = self.size, self.matern.values()
        lower = values.new_zeros(self.matern.size, self.matern.size)
        lower = lower.index_put(self.matern.pattern.indices(values.device), values)
        whole = lower + lower.tril(-1).T
        return whole[:n, :n] - whole[:n, n:] @ torch.linalg.solve(whole[n:, n:], whole[n:, :n])

    def values(self):
        return self.dense()[self.pattern.indices(self.matern.range.raw.device)]

    def logdet(self):
        return torch.logdet(self.dense())

    def solve(self, b):
        return torch.linalg.solve(self.dense().detach(), b)


def fit_one(task, _seed):
    replicate, productivity, rank, thorough, to_beat = task
    began = time.process_time()
    data = simulate_community(productivity_mean=productivity, seed=replicate)
    space = AtSites(nn.Matern(data.mesh, projection="nearest"), data.counts["site"].nunique())
    shape = {"form": "diagonal", "process_covariance": "diagonal"} if rank is None else {"rank": rank}
    terms = {"dynamics": nn.Dynamics(space, "year", "species", **shape)}
    model = nn.LatentModel("count", nn.Poisson(), terms)
    options, abandoned = {"standard_errors": thorough, "progress": False}, False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.SpatiotorchWarning)
        if to_beat is not None:
            fit = st.fit(model, data.counts, max_steps=SCREENING_STEPS, **options)
            model, abandoned = fit.model, not fit.converged and fit.aic > to_beat + BEHIND
        if not abandoned:
            fit = st.fit(model, data.counts, **options)
        errors = fit.predict()["link"] - data.counts["log_density"]
    return {
        "aic": fit.aic,
        "converged": fit.converged,
        "abandoned": abandoned,
        "reason": " ".join(check.message for check in fit.checks if check.status == "failed"),
        "interactions": fit.model["dynamics"].interactions().tolist(),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "seconds": time.process_time() - began,
    }


def fit_all(options):
    results = {}
    for names in (["diagonal", "rank 0", "rank 1", "rank 2"], ["rank 3", "rank 4"]):
        tasks = {}
        for replicate in range(options.replicates):
            rival = results.get((replicate, "rank 2"), {})
            to_beat = rival["aic"] if rival.get("converged") and not options.thorough else None
            for name in names:
                tasks[replicate, name] = (replicate, options.productivity, MODELS[name], options.thorough, to_beat)
        named = {f"productivity {task[1]:g} replicate {key[0]} {key[1]}": task for key, task in tasks.items()}
        done, errors = run(fit_one, named, options)
        for key, name in zip(tasks, named, strict=True):
            results[key] = done.get(name) or {"converged": False, "abandoned": False, "reason": errors[name]}
    return pd.DataFrame([{"replicate": key[0], "model": key[1], **value} for key, value in results.items()])


def report(results):
    converged = results[results["converged"]]
    chosen = converged.loc[converged.groupby("replicate")["aic"].idxmin()]
    by_model = results.assign(failed=~results["converged"] & ~results["abandoned"]).groupby("model")
    summary = by_model[["converged", "failed", "abandoned"]].sum().join(by_model[["rmse", "seconds"]].mean())
    summary.insert(0, "selected", chosen["model"].value_counts().reindex(summary.index, fill_value=0))
    print(f"{results['replicate'].nunique()} replicates\n{summary.round(3).to_string()}")
    for title, fits in (("the selected model", chosen), ("the diagonal model", converged.query("model == 'diagonal'"))):
        errors = np.array(fits["interactions"].tolist()) - np.array(TWO_PAIRS)
        print(f"\nBias of B in {title}\n{errors.mean(axis=0).round(3)}")
        if len(errors) > 1:
            print(f"Its standard error\n{(errors.std(axis=0, ddof=1) / len(errors) ** 0.5).round(3)}")
    for row in results[~results["converged"] & ~results["abandoned"]].itertuples():
        print(f"Replicate {row.replicate}, {row.model}: {row.reason}")


def main():
    parser = command_line(__doc__)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--productivity", type=float, default=2.0, help="its mean; 1 is the less informative variant")
    parser.add_argument("--thorough", action="store_true")
    report(fit_all(parser.parse_args()))


if __name__ == "__main__":
    main()
