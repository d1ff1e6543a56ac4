import subprocess
import sys
from pathlib import Path

import numba

import spatiotorch
from spatiotorch.linalg.compiling import compiled


def test_a_loop_compiles_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def double(x):
        return 2 * x

    assert compiled(double)(4) == 8


def test_type_checkers_see_the_public_names_and_nothing_heavy_is_imported(tmp_path):
    (tmp_path / "spatiotorch").symlink_to(Path(spatiotorch.__file__).parent)
    (tmp_path / "mypy.ini").write_text("[mypy]\nfollow_imports = skip\n[mypy-spatiotorch.*]\nfollow_imports = silent\n")
    uses = "".join(f"st.{name}\n" for name in spatiotorch.__all__)
    (tmp_path / "use.py").write_text(f"import spatiotorch as st\nst.fitt\nst.distribution.fit('a', famly='b')\n{uses}")
    said = subprocess.run([sys.executable, "-m", "mypy", "use.py"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert [line.split(":")[1] for line in said.splitlines() if ": error:" in line] == ["2", "3"], said
    script = "import sys, spatiotorch; assert not {'torch', 'pandas', 'numpy'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script], check=True)
