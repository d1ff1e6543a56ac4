"""How often the 95% intervals of correlations among species cover the truth, under each prior.

    python scripts/studies/correlation_priors.py [--surveys 30] [--sites 20] [--priors partial joint] [--workers N]

Each simulated survey has Poisson counts of about 20 at each site, whose logs vary among sites with a variance of 1.25
and have the same correlation for every pair of species. The pairs of a survey share its sites, so the Monte Carlo error
is taken between surveys. A fit that does not converge counts as covering nothing.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from running import command_line, finish, print_markdown, run

import spatiotorch as st
from spatiotorch import joint_gp, nn

SPECIES = (5, 7, 12)
CORRELATIONS = (0.0, 0.4, 0.8)
MEAN, VARIANCE = 3.0, 1.25


def score(task, _):
    prior, species, truth, sites, survey = task
    rng = np.random.default_rng([species, round(100 * truth), survey])
    covariance = VARIANCE * (truth + (1 - truth) * np.eye(species))
    link = rng.multivariate_normal(np.full(species, MEAN), covariance, sites, method="cholesky")
    counts = pd.DataFrame(rng.poisson(np.exp(link))).add_prefix("s").reset_index(names="site")
    terms = {
        "intercept": nn.GaussianProcess([], "constant", species="species", variance=10),
        "site": nn.GaussianProcess("site", "categorical", species="species", correlated=True, correlation_prior=prior),
    }
    model = nn.LatentModel("count", nn.Poisson(), terms, species="species")
    with warnings.catch_warnings(action="ignore", category=st.SpatiotorchWarning):
        fit = st.fit(model, counts.melt("site", var_name="species", value_name="count"), progress=False)
        pairs = joint_gp.correlations(fit)
    covered = ((pairs["lower"] < truth) & (truth < pairs["upper"])).mean() if fit.converged else 0
    return {"converged": fit.converged, "estimate": float(pairs["estimate"].mean()), "covered": float(covered)}


def main():
    parser = command_line(__doc__)
    parser.add_argument("--surveys", type=int, default=30)
    parser.add_argument("--sites", type=int, default=20)
    parser.add_argument("--priors", nargs="+", default=["partial", "joint"], choices=["marginal", "partial", "joint"])
    options = parser.parse_args()
    cases = list(itertools.product(options.priors, SPECIES, CORRELATIONS))
    tasks = {str((case, k)): (*case, options.sites, k) for case in cases for k in range(options.surveys)}
    values, errors = run(score, tasks, options)
    rows = []
    for case in cases:
        found = pd.DataFrame([value for name, value in values.items() if tasks[name][:3] == case])
        coverage = f"{found['covered'].mean():.1%} ({found['covered'].sem():.1%})"
        rows.append([*map(str, case), f"{found['converged'].sum()}", f"{found['estimate'].mean():.2f}", coverage])
    print_markdown(["Prior", "Species", "Truth", "Converged", "Mean estimate", "Coverage"], rows)
    finish(errors)


if __name__ == "__main__":
    main()
