import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="forking a process that has used torch is safe only on Linux")
def test_a_killed_fit_never_loads_wrongly_and_resumes_to_the_same_optimum(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.cli.kills", str(tmp_path)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert len(found["random"]) == 10
    assert found["signals"] == [[130, "checkpoint"]] * 2
    # A run that is being replaced loads as the old fit up to one rename, and as the new one from then on.
    assert found["writes"] == sorted(found["writes"], reverse=True)
    assert set(found["writes"]) == {"old", "new"}
