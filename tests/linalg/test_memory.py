import pytest

from spatiotorch.errors import TooLargeError
from spatiotorch.linalg import require_memory
from spatiotorch.memory import control_group_room


def test_the_refusal_has_the_estimate_and_the_advice():
    require_memory(1000, "The grid", "Use fewer cells.")
    with pytest.raises(TooLargeError, match=r"The grid needs about 1,000,000.00 GB.*Use fewer cells\."):
        require_memory(1e15, "The grid", "Use fewer cells.")


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/step/memory.current": "10",
            "sys/fs/cgroup/job/memory.max": "1000",
            "sys/fs/cgroup/job/memory.current": "700",
            "sys/fs/cgroup/job/memory.stat": "anon 500\ninactive_file 200",
        },
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/unmounted",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "500",
        },
    ],
)
def test_limits_of_control_groups_are_found(tmp_path, files):
    assert control_group_room(tmp_path) == []
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert control_group_room(tmp_path) == [500]
