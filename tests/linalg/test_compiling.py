import numba

from spatiotorch.linalg.compiling import saying_if_compiling


def test_compiling_is_announced_once_and_running_is_not(capsys):
    one, other = numba.njit(lambda x: x + 1), numba.njit(lambda x: x + 2)
    for expected in (1, 0):
        with saying_if_compiling():
            assert one(1) + other(1) == 5
        assert capsys.readouterr().err.count("compiling") == expected
