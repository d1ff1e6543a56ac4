import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy.spatial.distance import cdist

from spatiotorch.models.local_trends import medoids
from spatiotorch.models.local_trends.medoids import nearest_medoid, partitions, silhouettes


def cost(points, chosen):
    return cdist(points, points[list(chosen)]).min(1).sum()


def wave(n):
    rng = np.random.default_rng(0)
    along = rng.uniform(-2, 2, n)
    return np.column_stack([along, np.sin(2 * along) + rng.normal(0, 0.3, n)])


@given(seed=some.integers(0, 1000), n=some.integers(1, 14), digits=some.sampled_from([0, 6]))
def test_no_swap_improves_a_partition(seed, n, digits):
    points = np.random.default_rng(seed).normal(size=(n, 2)).round(digits) + 0.0
    found = partitions(points, 4)
    assert list(map(len, found)) == list(range(1, min(4, len(np.unique(points, axis=0))) + 1))
    for chosen in found:
        for leaving, joining in itertools.product(chosen, range(n)):
            assert cost(points, {*chosen} - {leaving} | {joining}) >= cost(points, chosen) - 1e-9


def test_medoids_and_silhouettes_are_those_of_r():
    # From pam(points, k) of the package cluster 2.1.4, for k = 2, 3 and 6.
    points = wave(300)
    found = [partitions(points, 6)[k - 1] for k in (2, 3, 6)]
    assert [sorted(chosen + 1) for chosen in found] == [[128, 260], [72, 128, 177], [72, 116, 121, 183, 213, 231]]
    widths = silhouettes(points, [nearest_medoid(points, chosen) for chosen in found])
    assert widths == pytest.approx([0.54127355, 0.51132496, 0.50188634], abs=1e-7)


def test_a_cluster_of_one_has_width_zero():
    widths = silhouettes(np.array([[0.0], [1.0], [5.0]]), [np.array([0, 0, 1])])
    assert widths == pytest.approx([(4 / 5 + 3 / 4 + 0) / 3])


def test_medoids_from_a_sample_are_refined_on_all_points_in_any_order_of_rows(monkeypatch):
    points = wave(600)
    exact = [cost(points, chosen) for chosen in partitions(points, 5)]
    monkeypatch.setattr(medoids, "MOST_SWAPPED", 150)
    sampled, backwards = ([cost(rows, chosen) for chosen in partitions(rows, 5)] for rows in (points, points[::-1]))
    # Either search may end in a local optimum once there are more clusters than the points have.
    assert sampled[:4] == pytest.approx(exact[:4], rel=0.01)
    chosen = partitions(points, 5)[-1]
    for cluster, medoid in enumerate(chosen):
        members = points[nearest_medoid(points, chosen) == cluster]
        np.testing.assert_array_equal(points[medoid], members[cdist(members, members).sum(1).argmin()])
    assert sampled == pytest.approx(backwards)
