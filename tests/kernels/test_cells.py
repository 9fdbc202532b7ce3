import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import stochcore as sc
from stochcore.kernels import _cells
from stochcore.kernels._structures import CellPoints


def redefined(vertices, coordinates):
    """The NumPy twin."""
    vertices, coordinates = vertices.copy(), coordinates.copy()
    for j in range(len(vertices)):
        using = coordinates[j] > 0
        if using.any():
            ratios = (coordinates[:, using] / coordinates[j, using]).min(axis=1)
            vertices[j], own = ratios @ vertices / ratios.sum(), coordinates[j].copy()
            left = coordinates - np.outer(ratios, own)
            coordinates = np.where(left > 4e-15 * coordinates, left, 0)
            coordinates[j] = own * ratios.sum()
    return vertices, coordinates


def cell(seed, corners, count, flat=False):
    rng = np.random.default_rng(seed)
    coordinates = rng.dirichlet(np.full(corners, 4), count).T
    if flat:  # on a line, with repeats, and some on a face
        shares = rng.integers(0, 4, count) / 3
        coordinates = np.outer(coordinates[:, 0], shares) + np.outer(np.eye(corners)[0], 1 - shares)
    return rng.normal(size=(corners, corners - 1)), np.ascontiguousarray(coordinates)


CELLS = st.integers(0, 999), st.integers(2, 8), st.sampled_from([1, 2, 7, 255, 257, 900]), st.booleans()


@given(*CELLS)
def test_redefining_keeps_every_point_and_never_grows(seed, corners, count, flat):
    vertices, coordinates = cell(seed, corners, count, flat)
    new, moved = sc.kernels.redefine_cell(vertices, coordinates)
    np.testing.assert_allclose(moved.T @ new, coordinates.T @ vertices, atol=1e-12)
    np.testing.assert_allclose(moved.sum(axis=0), 1, atol=1e-12)
    assert moved.min() >= 0
    inside = np.linalg.solve(np.insert(vertices, 0, 1, axis=1).T, np.insert(new, 0, 1, axis=1).T)
    assert inside.min() >= -1e-9
    if not flat and count > 2:
        np.testing.assert_allclose(new, redefined(vertices, coordinates)[0], atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_redefining_solves_the_program_as_printed(seed):
    vertices, coordinates = cell(seed, 2 + seed % 4, 40)
    points, expected = np.insert(coordinates.T @ vertices, len(vertices) - 1, 1, axis=1), vertices.copy()
    for j in range(len(vertices)):
        inverse = np.linalg.inv(np.column_stack([expected, np.ones(len(expected))]).T)
        weights = inverse @ points.T
        others = [np.outer(weights[i], inverse[j]) - np.outer(weights[j], inverse[i]) for i in range(len(inverse))]
        rows = np.vstack([inverse, *others])
        expected[j] = linprog(inverse[j, :-1], -rows[:, :-1], rows[:, -1], bounds=(None, None)).x
    np.testing.assert_allclose(sc.kernels.redefine_cell(vertices, coordinates)[0], expected, atol=1e-6)
    assert not np.allclose(expected, vertices, atol=1e-3)


@given(*CELLS, st.floats(0.01, 0.99))
def test_splitting_in_place_and_moments(seed, corners, count, flat, share):
    vertices, coordinates = cell(seed, corners, count, flat)
    whole = np.pad(coordinates, ((0, 0), (3, 2)), constant_values=-1)
    table, members, chances = whole[:, 3:-2], np.arange(count), np.random.default_rng(seed).random(count)
    weights = chances.copy()
    np.testing.assert_allclose(_cells.moments(table, weights), coordinates * weights @ coordinates.T, rtol=1e-12)
    middle = _cells.split(CellPoints(table, weights, members), 1, 0, share)
    assert sorted(members[:middle]) == list(np.flatnonzero(coordinates[1] * (1 - share) >= coordinates[0] * share))
    assert sorted(members) == list(range(count))
    assert np.array_equal(weights, chances[members])
    assert (whole == -1).sum() == 5 * corners
    assert table.min() >= 0
    for span, replaced in ((slice(0, middle), 0), (slice(middle, count), 1)):
        own = vertices.copy()
        own[replaced] = share * vertices[1] + (1 - share) * vertices[0]
        np.testing.assert_allclose(table[:, span].T @ own, coordinates[:, members[span]].T @ vertices, atol=1e-11)


@pytest.mark.parametrize("coordinates", [[[0.5], [0.6]], [[1.5], [-0.5]], [[1.0]], np.empty((2, 0))])
def test_bad_coordinates(coordinates):
    with pytest.raises(sc.InputError, match="coordinates"):
        sc.kernels.redefine_cell([[0.0], [1.0]], coordinates)
