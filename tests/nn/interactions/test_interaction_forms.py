import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

from spatiotorch.errors import InputError
from spatiotorch.models.community.simulate import TWO_PAIRS
from spatiotorch.nn.interactions.covariance import ProcessCovariance
from spatiotorch.nn.interactions.forms import interaction_matrix


def scrambled(module, seed, spread=1.0):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for raw in module.parameters():
            raw.add_(spread * torch.randn(raw.shape, generator=generator, dtype=torch.float64))
    return module


def count_and_dimension(module):
    """The number of raw parameters, and the rank of the Jacobian of the matrix in them."""
    raws = [raw for raw in module.parameters() if raw.numel()]
    rows = [torch.cat(torch.autograd.grad(entry, raws, retain_graph=True)) for entry in module().ravel()]
    return sum(raw.numel() for raw in raws), int(torch.linalg.matrix_rank(torch.stack(rows), atol=1e-9))


@pytest.mark.parametrize("form", ["real", "complex", "cholesky"])
@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_no_parameter_is_redundant(form, rank):
    expected = 4 * rank - rank * (rank - 1) // 2 if form == "cholesky" else 8 * rank - rank**2
    assert count_and_dimension(scrambled(interaction_matrix("abcd", rank, form), rank)) == (expected, expected)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    some.sampled_from(["real", "complex", "cholesky"]), some.integers(1, 5), some.integers(0, 5), some.integers(0, 999)
)
def test_any_raw_numbers_give_a_matrix_of_the_form_that_can_be_set_again(form, size, rank, seed):
    rank = min(rank, size)
    matrix = scrambled(interaction_matrix("abcde"[:size], rank, form), seed)().detach().numpy()
    assert np.linalg.matrix_rank(matrix, tol=1e-10) == rank
    values = np.linalg.eigvals(matrix)
    values = values[np.argsort(-np.abs(values))[:rank]]
    if form == "real":
        assert np.abs(values.imag).max(initial=0) < 1e-6
        assert ((values.real > -2 - 1e-6) & (values.real < -0.01 + 1e-6)).all()
    elif form == "complex":
        assert (np.abs(1 + values) < 1).all()
    else:
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
        assert (values.real < 0).all()
    other = interaction_matrix("abcde"[:size], rank, form)
    other.assign(matrix, fixed=True)
    np.testing.assert_allclose(other().detach(), matrix, atol=1e-7)


@pytest.mark.parametrize("form", ["real", "complex"])
def test_the_papers_matrix_is_a_regular_point_although_its_first_rows_are_equal(form):
    module = interaction_matrix("abcd", 2, form)
    module.assign(TWO_PAIRS)
    np.testing.assert_allclose(module().detach(), TWO_PAIRS, atol=1e-12)
    assert count_and_dimension(module) == (12, 12)


@pytest.mark.parametrize(
    ("form", "matrix", "words"),
    [
        ("real", [[-0.3, 0.2], [0, -0.3]], "form: complex"),
        ("real", [[-0.01, 0.2], [0, -0.01]], "lower the rank"),
        ("complex", [[-1e-4, 0], [0, -0.5]], "edge of stability"),
        ("cholesky", [[0, 0], [0, -0.5]], "below rank 2"),
        ("cholesky", [[-2.5, 0], [0, -0.5]], "unstable"),
    ],
)
def test_a_matrix_at_the_edge_of_its_form_is_a_concern(form, matrix, words):
    module = interaction_matrix("ab", 2, form)
    module.assign([[-0.2, 0], [0, -0.5]])
    assert module.concerns() == []
    module.assign(matrix)
    assert words in module.concerns()[0]


@pytest.mark.parametrize(("structure", "count"), [("full", 15), ("diagonal", 5), ("scalar", 1), (1, 10), (2, 14)])
def test_covariances_have_their_number_of_parameters_and_can_be_set_again(structure, count):
    module = scrambled(ProcessCovariance("abcde", structure), 3, 0.6)
    assert count_and_dimension(module) == (count, count)
    other = ProcessCovariance("abcde", structure)
    other.assign(module(), fixed=True)
    np.testing.assert_allclose(other().detach(), module().detach(), atol=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: interaction_matrix("ab", 3), "from 0 to the number of species, 2"),
        (lambda: interaction_matrix("ab", 1, "diagonal"), "Remove the rank"),
        (lambda: interaction_matrix("ab", 1, "imaginary"), "real, complex, cholesky or diagonal"),
        (lambda: interaction_matrix("ab", 1, "complex", (-1, -0.1)), "take bounds"),
        (lambda: interaction_matrix("ab", 1, "real", (-0.1, -1)), "two rising numbers"),
        (lambda: interaction_matrix("ab", 1).assign(-np.eye(2)), "not of form 'real' with rank 1"),
        (lambda: interaction_matrix("ab", 2).assign([[-0.3, 0.3], [-0.3, -0.3]]), "not of form 'real'"),
        (lambda: interaction_matrix("ab", 1).assign([1, 2]), "2 rows of 2"),
        (lambda: ProcessCovariance("abcd", 2), "at most 1"),
        (lambda: ProcessCovariance("ab", 0), "number of factors"),
        (lambda: ProcessCovariance("ab").assign([[1, 2], [2, 1]]), "positive definite"),
        (lambda: ProcessCovariance("ab", "diagonal").assign([[1, 0.5], [0.5, 1]], fixed=True), "not diagonal"),
    ],
)
def test_bad_settings_are_explained(make, words):
    with pytest.raises(InputError, match=words):
        make()
