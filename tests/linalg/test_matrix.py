import numpy as np
import pytest
import scipy.sparse as sp
import torch

from spatiotorch.errors import InputError
from spatiotorch.linalg import SparseMatrix, as_scipy
from tests.linalg.matrices import noise, on_pattern, scattered
from tests.stand_in import StandIn

DENSE = np.array([[1.0, 0, 2, 0], [0, 0, 0, 0], [0, -3, 4, 0]])


@pytest.mark.parametrize("columns", [(), (1,), (2,)])
def test_products_and_their_derivatives(columns):
    matrix, x, y = SparseMatrix(sp.coo_matrix(DENSE)), noise(4, *columns), noise(3, *columns)
    np.testing.assert_allclose(matrix @ x, DENSE @ x.numpy())
    np.testing.assert_allclose(matrix.T @ y, DENSE.T @ y.numpy())
    with StandIn() as stand_in:
        moved = x.to(stand_in.device).requires_grad_()
        (matrix @ moved).square().sum().backward()
        assert stand_in.synchronisations == 0
        np.testing.assert_allclose(moved.grad.cpu(), 2 * DENSE.T @ DENSE @ x.numpy())
    assert torch.autograd.gradcheck(matrix.__matmul__, x.requires_grad_())
    assert torch.autograd.gradgradcheck(lambda x: (matrix @ x) ** 3, x)


def test_empty_matrices_and_wrong_shapes():
    assert (SparseMatrix(np.zeros((2, 0))) @ noise(0)).tolist() == [0, 0]
    assert (SparseMatrix(np.zeros((0, 2))) @ noise(2, 3)).shape == (0, 3)
    with pytest.raises(InputError, match=r"\(4,\)"):
        SparseMatrix(DENSE) @ noise(3)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
def test_every_kind_of_matrix_is_accepted():
    tensor = torch.tensor(DENSE, dtype=torch.float32, requires_grad=True)
    kinds = [DENSE.astype(int).tolist(), sp.csc_matrix(DENSE), tensor, tensor.to_sparse(), tensor.to_sparse_csr()]
    for kind in [*kinds, tensor.to_sparse(1)]:
        converted = as_scipy(kind)
        assert (converted.format, converted.dtype) == ("csr", np.float64)
        np.testing.assert_array_equal(converted.toarray(), DENSE)


def test_the_original_is_not_shared():
    original = sp.csr_array(DENSE)
    matrix = SparseMatrix(original)
    original.data[:] = 0
    np.testing.assert_array_equal(matrix.scipy.toarray(), DENSE)


@pytest.mark.parametrize("bad", [[1, 2], [[1], [1, 2]], [["a"]], DENSE * 1j, None, torch.ones(2, 2, 2).to_sparse()])
def test_other_things_are_refused(bad):
    with pytest.raises(InputError, match="Expected a matrix"):
        as_scipy(bad)


@pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
def test_torch_sparse_both_ways():
    pytest.importorskip("torch_sparse", reason="the optional extra torch-sparse is not installed")
    matrix = scattered(9, 14)
    pattern, values = on_pattern(matrix)
    converted = pattern.to_torch_sparse(values)
    np.testing.assert_array_equal(converted.to_dense(), matrix.toarray())
    np.testing.assert_array_equal(as_scipy(converted).toarray(), matrix.toarray())
    np.testing.assert_array_equal(as_scipy(converted.set_value(None)).toarray(), matrix.toarray() != 0)
