import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

import spatiotorch as st
from spatiotorch.models.density_dependence.habitat import Shelf, shelf_cells
from spatiotorch.models.density_dependence.simulate import moved, movement_rates, simulate_movement
from tests.stand_in import StandIn

GRID = shelf_cells().query("y < 300 and x < 600")
SHORT = {"grid": GRID, "burn_in": 1, "years": 3, "device": "cpu"}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(some.integers(0, 10**6), some.floats(0, 4), some.floats(1e-3, 10))
def test_movement_is_a_markov_chain_that_settles_on_the_preference(seed, roughness, diffusion):
    rng, adjacency = np.random.default_rng(seed), torch.tensor(Shelf.of(GRID).adjacency)
    preference, numbers = torch.tensor(roughness * rng.normal(size=(2, 18))), torch.tensor(rng.gamma(0.2, 1e6, (2, 18)))
    rates = movement_rates(diffusion * adjacency, preference)
    after = moved(rates, numbers)
    assert ((rates > 0) == (adjacency > 0)).all()
    assert (after >= 0).all()
    np.testing.assert_allclose(after.sum(1), numbers.sum(1), rtol=1e-10)
    np.testing.assert_allclose(after[1], scipy.linalg.expm(rates[1].numpy()) @ numbers[1].numpy(), rtol=1e-8, atol=1e-4)
    np.testing.assert_allclose(moved(rates, preference.softmax(1)), preference.softmax(1), atol=1e-10)


def test_only_growth_changes_the_total():
    population = simulate_movement(2, initial_numbers=5e7, **SHORT)
    assert " ".join(population.grid) == "x y depth area"
    assert " ".join(population.surveys[0]) == "year x y depth area_swept biomass"
    assert " ".join(population.index) == "replicate time index effective_area"
    elapsed = population.growth.cumsum(axis=1)[:, 1:] - population.growth[:, 1:] / 2
    np.testing.assert_allclose(population.numbers.sum(axis=2), 5e7 * np.exp(elapsed), rtol=1e-11)


def test_a_replicate_is_the_same_in_any_batch_and_on_any_device():
    once = SHORT | {"burn_in": 0, "years": 1, "seed": 4}
    one, three = simulate_movement(1, **once), simulate_movement(3, **once)
    np.testing.assert_allclose(one.numbers[0], three.numbers[0], rtol=1e-12)
    np.testing.assert_allclose(one.surveys[0], three.surveys[0])
    assert not np.allclose(three.numbers[0], three.numbers[1])
    with StandIn() as stand_in:
        there = simulate_movement(1, **once | {"device": stand_in.device})
    np.testing.assert_allclose(there.numbers, one.numbers)


def test_only_crowding_spreads_a_growing_population():
    settings = SHORT | {"growth_mean": 2, "preference": lambda depth, temperature: 3 * depth.log()}
    crowded, free = (simulate_movement(crowding=strength, **settings).index for strength in (1.5, 0))
    np.testing.assert_allclose(crowded["index"], free["index"])
    np.testing.assert_allclose(free["effective_area"], free["effective_area"][0], rtol=1e-9)
    assert (np.diff([free["effective_area"][0], *crowded["effective_area"]]) > 0).all()


def test_catches_have_the_tweedie_moments():
    flat = {"preference": lambda depth, temperature: 0 * depth, "growth_mean": 0, "growth_sd": 0}
    catch = simulate_movement(initial_numbers=3.6e7, tows=20000, **flat, **SHORT).surveys[0]["biomass"]
    # Two animals a tow, each of mean weight 1.5 and mean square 4.5.
    assert [catch.mean(), catch.var(), (catch == 0).mean()] == pytest.approx([3, 9, np.exp(-2)], rel=0.04)


def test_growth_is_autocorrelated():
    options = SHORT | {"grid": GRID.head(2), "growth_rho": 0.7, "tows": 1, "years": 25}
    growth = simulate_movement(150, **options).growth
    assert [growth.mean(), growth.std()] == pytest.approx([0.07, 0.05], rel=0.07)
    assert np.corrcoef(growth[:, 1:].ravel(), growth[:, :-1].ravel())[0, 1] == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"diffusion": -1}, st.InputError, "`diffusion` must be a positive"),
        ({"growth_rho": 1}, st.InputError, "between -1 and 1"),
        ({"years": 0}, st.InputError, "`years`"),
        ({"grid": GRID.assign(x=GRID["x"] ** 1.2)}, st.InputError, "regular lattice"),
        ({"grid": GRID.assign(depth=-GRID["depth"])}, st.InputError, "depth is not positive"),
        ({"preference": lambda depth, temperature: 100 * depth}, st.NumericalError, "overflowed"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        simulate_movement(**SHORT | change)
