"""What the studies share: their command line, where their fits run, and how results are printed.

A task's own function must not use this module, which the workers of a cluster do not have.
"""

import argparse

import spatiotorch as st


def command_line(description, *, workers=True, store=True):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if workers:
        parser.add_argument("--workers", type=int, default=1, help="local processes")
        parser.add_argument("--scheduler", help="the address of a dask scheduler")
    if workers and store:
        parser.add_argument("--store", help="a folder that keeps finished fits, so that a run can be resumed")
    return parser


def run(function, tasks, options, seed=0):
    """The values of the tasks that finished, and the errors of the others, each by name."""
    where = {name: getattr(options, name) for name in ("workers", "scheduler", "store")}
    outcomes = st.run_many(function, tasks, seed=seed, progress=True, **where)
    errors = {name: outcome.error for name, outcome in outcomes.items() if outcome.error is not None}
    return {name: outcome.value for name, outcome in outcomes.items() if name not in errors}, errors


def print_markdown(header, rows):
    for line in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(line), "|")
    print()


def finish(errors):
    """End with status 1, after a line for each error, if there are any."""
    raise SystemExit("\n".join(f"{name}: {error}" for name, error in errors.items()) or 0)
