"""The recipe's stages, each against a plain loop or scipy."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from torchridge._geometry.neighbours import Neighbours, components
from truth import patch

import torchridge as tr
from torchridge._geometry.chart import Chart
from torchridge._geometry.lattice import Lattice
from torchridge._geometry.rows import distinct
from torchridge._web.field.mesh import Cells
from torchridge._web.network.knots import count_clusters
from torchridge._web.properties import voids
from torchridge._web.sampling.footprint import InferredFootprint

CPU, SEEDS = torch.device("cpu"), st.integers(0, 999)


def clumps(rng, count, dim, side):
    return (rng.uniform(0, side, (8, dim))[rng.integers(8, size=count)] + rng.normal(0, side / 15, (count, dim))) % side


@given(
    SEEDS,
    st.integers(1, 5),
    st.sampled_from([0.0, 1.0, 20.0]),
    st.sampled_from([0.05, 0.7, 3.0, np.inf]),
    st.integers(1, 4),
)
def test_neighbours_are_those_of_a_kd_tree(seed, dim, period, reach, count):
    rng = np.random.default_rng(seed)
    targets, queries = (clumps(rng, size, dim, period or 20.0) for size in (rng.integers(1, 1500), 1200))
    if not period:
        targets[0] = 1e9
    tree, ours = cKDTree(targets, boxsize=period or None), Neighbours(targets, [period] * dim, CPU)
    distance, index = ours.nearest(queries, count, reach, usual=0.3)
    expected = tree.query(queries, list(range(1, count + 1)), distance_upper_bound=reach)
    np.testing.assert_allclose(distance, expected[0], atol=1e-12)
    np.testing.assert_array_equal(index, expected[1])
    assert set(map(tuple, ours.pairs(min(reach, 0.05)).tolist())) == tree.query_pairs(min(reach, 0.05))


@given(SEEDS, st.integers(1, 200), st.integers(0, 200))
def test_components_are_those_of_scipy(seed, count, edges):
    pairs = np.random.default_rng(seed).integers(count, size=(edges, 2))
    expected = connected_components(coo_array((np.ones(edges), pairs.T), shape=(count, count)), directed=False)[1]
    first, place = distinct(components(count, pairs))
    np.testing.assert_array_equal(place, expected)
    np.testing.assert_array_equal(first, np.unique(expected, return_index=True)[1])


@given(SEEDS, st.integers(2, 3), st.floats(0.3, 2.5))
def test_batched_average_linkage_is_scipys(seed, dim, apart):
    rng = np.random.default_rng(seed)
    points, sizes = rng.normal(size=(30, 20, dim)), rng.integers(2, 21, 30)
    found = count_clusters(torch.tensor(points), torch.arange(20) < torch.tensor(sizes)[:, None], apart)
    assert found.tolist() == [
        fcluster(linkage(own[:size], "average"), apart, "distance").max()
        for own, size in zip(points, sizes, strict=True)
    ]


@pytest.mark.parametrize(
    ("dim", "box", "reach"), [(2, None, 2.0), (2, 9.0, 5.0), (3, None, 1.5), (3, 2.5, 1.5), (3, 14.0, 4.0)]
)
def test_a_mesh_holds_just_the_cells_within_reach(dim, box, reach):
    y = clumps(np.random.default_rng(0), 40, dim, box or 12.0)
    chart = Chart(tr.Euclidean(dim, box=box), [1.0], y)
    lattice, y = Lattice(chart, 1.2), chart.scaled(y)
    step = box / round(box / 1.2) if box else 1.2
    axis = (np.arange(round(box / step)) if box else np.arange(-20, 20)) + 0.5
    cells = np.array(list(itertools.product(axis * step, repeat=dim)))[:, ::-1]
    is_near = cKDTree(y[lattice.occupied(y)], boxsize=box).query(cells)[0] < reach
    # As in the first release, whose numbering of starts is kept, the cell just below the origin is never laid.
    is_near &= ~np.isclose(cells / step, [-0.5, *[0.5] * (dim - 1)]).all(1)
    np.testing.assert_allclose(lattice.near(y, reach), cells[is_near])
    if box:
        np.testing.assert_allclose(lattice.whole_box(), cells)


@given(SEEDS, st.integers(2, 3), st.booleans(), st.floats(0.001, 0.3))
def test_clearance_on_an_array_is_the_distance_to_the_web(seed, dim, periodic, share):
    rng, side = np.random.default_rng(seed), {2: 50.0, 3: 18.0}[dim]
    y = clumps(rng, 60, dim, side)
    chart = Chart(tr.Euclidean(dim, box=side if periodic else None), [1.0], y)
    lattice, curves = Lattice(chart, 1.2), chart.scaled(y)
    cells = lattice.near(curves, 6.0)
    block, tree = lattice.block(cells), cKDTree(cells, boxsize=side if periodic else None)
    adjacent = block.adjacent(1.8)
    pairs = {(own, other) for row in adjacent.tolist() for own, other in enumerate(row) if own < other}
    assert pairs == tree.query_pairs(1.8)
    dense = np.union1d(np.flatnonzero(rng.random(len(cells)) < share), tree.query(curves[:30], 2**dim)[1])
    terrain = voids.Terrain(Cells(lattice, cells), block, adjacent, None, None, dense, np.zeros_like(dense))
    expected = cKDTree(np.vstack([curves, cells[dense]]), boxsize=side if periodic else None).query(cells)[0]
    np.testing.assert_allclose(voids._clearance(terrain, curves), expected, atol=1e-5)


@given(SEEDS, st.floats(0.5, 1.0))
def test_the_watershed_merges_as_one_pass_at_a_time_would(seed, open_pass):
    rng = np.random.default_rng(seed)
    cells, height = np.array(list(itertools.product(range(15), repeat=2)), dtype=float), 3 * rng.random(225) ** 0.5
    adjacent = voids._adjacent(Chart(tr.Euclidean(2), [1.0], cells), cells, 1.5)
    parent = [max([own, *others], key=height.__getitem__) for own, others in enumerate(adjacent.T.tolist())]

    def root(cell):
        return cell if parent[cell] == cell else root(parent[cell])

    passes = sorted(cKDTree(cells).query_pairs(1.5), key=lambda pair: -height[list(pair)].min())
    # The passes over one cell are equally high, and lead from its own basin to each of its higher neighbours'.
    for level, group in itertools.groupby(passes, lambda pair: height[list(pair)].min()):
        *lower, highest = sorted({root(cell) for pair in group for cell in pair}, key=height.__getitem__)
        for peak in lower:
            if level >= open_pass * height[peak] or height[peak] < 0.9:
                parent[peak] = highest
    found = voids.watershed(torch.tensor(height), adjacent, open_pass).numpy()
    assert set(found) == {root(cell) for cell in range(225)}


def test_a_footprints_short_cut_changes_no_distance_that_matters():
    footprint, points = (
        InferredFootprint(tr.Sphere(), patch(5000, (100, 160), (0, 40))),
        patch(20_000, (60, 200), (-30, 70), 1),
    )
    found, expected = footprint.edge_distance(points, 0.05, 0.04), footprint._distance_to_balls(points, 0.05)
    np.testing.assert_array_equal(found.clip(max=0.04), expected.clip(max=0.04))
    assert 0.05 < (found == 0.05).mean() < 0.3
