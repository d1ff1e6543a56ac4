"""What a fit asks of a GPU, counted on the tests' stand-in device. The counts do not depend on the machine.

launches   operations that run a kernel; a lower limit, since a Cholesky factor is several on CUDA
waits      reads by the host
uploads    copies to the device
Gflop      of products, Cholesky factors and triangular solves, padding included
"""

import argparse
import sys
import warnings
from pathlib import Path

import spatiotorch as st

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))
from tests.stand_in import StandIn  # noqa: E402

CASES = ["west_coast_local_trend", "community_diagonal", "rex_sole_year_cohort", "hare_lynx_lmc"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=CASES)
    parser.add_argument("--reference", type=Path, default=ROOT.parent / "shared" / "reference")
    options = parser.parse_args()
    warnings.simplefilter("ignore", st.SpatiotorchWarning)
    print("| Case | Launches | Waits | Uploads | Gflop | nll, less the CPU's |\n| --- |" + " ---: |" * 5)
    for case in options.cases:
        config = st.read_config(options.reference / f"{case}.yaml")
        expected = config.fit(device="cpu", progress=False)
        with StandIn() as device:
            gap = config.fit(device=device.device, progress=False).nll - expected.nll
        counts = " | ".join(f"{count:,}" for count in (device.launches, device.synchronisations, device.uploads))
        print(f"| `{case}` | {counts} | {device.flops / 1e9:.1f} | {gap:.0e} |", flush=True)


if __name__ == "__main__":
    main()
