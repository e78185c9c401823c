"""The choice of nodes for a set of vectors."""

import numpy as np
import pytest

from torchfbm.flow.vectors.meshing import choose_nodes, extent_of


def grid(*axes):
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))


def scattered(count, *sides, seed=0):
    return np.random.default_rng(seed).uniform(0, sides, (count, len(sides)))


def nodes_for(*sets, spacing=None, refine=1, max_nodes=10**6):
    extents = [extent_of(points, np.ones(len(points), bool)) for points in sets]
    return choose_nodes(extents, spacing, refine, max_nodes)


X, Y = -9.251173 + 0.254313 * np.arange(118), 8.931473 - 0.5 * np.arange(30)


@pytest.mark.parametrize(
    "change",
    [
        lambda points: points,
        lambda points: points.round(2),
        lambda points: points + 1e-5 * scattered(len(points), 1, 1),
        lambda points: np.random.default_rng(0).permutation(points)[: len(points) // 3],
        lambda points: points[np.abs(points[:, 0]) > 3],
    ],
    ids=["exact", "rounded", "round-off", "gappy", "without some columns"],
)
def test_a_files_own_grid_is_found(change):
    origin, spacing, size = nodes_for(change(grid(X, Y)))
    assert size == (30, 118)
    assert origin == pytest.approx((X[0], Y[-1]), abs=0.005)
    assert spacing == pytest.approx((0.254313, 0.5), rel=1e-3)


def test_refining_keeps_the_files_points_as_nodes():
    points = grid(np.arange(4) * 0.1, np.arange(3) * 0.3, 5 + np.arange(6) * 0.7)
    assert nodes_for(points, refine=3).size == (16, 7, 10)
    assert nodes_for(points, spacing=(0.1, 0.25, 1)) == ((0, 0, 5), (0.1, 0.25, 1), (5, 4, 4))


def test_invalid_vectors_belong_to_a_grid_but_not_to_a_box():
    points = grid(X, Y)
    assert choose_nodes([extent_of(points, points[:, 0] > 0)], None, 1, 10**6).size == (30, 118)
    points = scattered(400, 10, 10)
    assert choose_nodes([extent_of(points, points[:, 0] > 5)], None, 1, 10**6).origin[0] > 5


@pytest.mark.parametrize(
    ("points", "gap"),
    [
        (scattered(800, 40, 20), 1),
        (scattered(500, 1000, 500).round(), 1000**0.5),
        (scattered(1000, 10, 20, 40), 2),
        (scattered(400, 20, 20, 1e-3), 1),
        (np.tile(scattered(400, 20, 20), (5, 1)), 1),
        (grid(np.linspace(0, 1, 20), np.linspace(0, 1, 20) ** 2), 0.05),
    ],
    ids=["plane", "whole pixels", "volume", "thin sheet", "repeated probes", "stretched grid"],
)
def test_scattered_points_get_two_or_three_nodes_to_each_gap(points, gap):
    origin, spacing, size = nodes_for(points)
    assert len(set(spacing)) == 1
    assert 1.99 < gap / spacing[0] < 3
    beyond = origin + (np.array(size[::-1]) - 1) * spacing - points.max(0)
    assert origin == tuple(points.min(0))
    assert ((beyond > -1e-9) & (beyond < spacing[0])).all()


def test_one_grid_holds_all_sets():
    assert nodes_for(grid(X[:80], Y), grid(X[20:], Y[:9])).size == (30, 118)
    origin, spacing, size = nodes_for(scattered(100, 10, 10), 5 + scattered(100, 10, 10))
    assert max(origin) < 0.5
    assert min(size) * spacing[0] > 14


@pytest.mark.parametrize("spacing", [1e-3, 1e-300])
def test_too_many_nodes_are_refused(spacing):
    with pytest.raises(ValueError, match="above the limit of 1000000; pass a larger --spacing"):
        nodes_for(grid(X, Y), spacing=(spacing,))


def test_points_without_room_are_refused():
    with pytest.raises(ValueError, match="at x = 2; they span no plane"):
        nodes_for(grid([2.0], Y))
    with pytest.raises(ValueError, match="at y = 1; a plane must lie along x and y"):
        nodes_for(grid(X, [1.0], Y))
