"""The recipe's stages, each against a plain loop or scipy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from truth import patch

import torchridge as tr
from torchridge._geometry.chart import Chart
from torchridge._geometry.lattice import Lattice
from torchridge._geometry.rows import distinct, unit
from torchridge._geometry.search.buckets import close_pairs
from torchridge._geometry.search.groups import components, thin
from torchridge._geometry.search.names import Roll
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.field.mesh import Cells
from torchridge._web.network.knots import count_branches
from torchridge._web.properties import voids
from torchridge._web.properties.watershed import watershed
from torchridge._web.sampling.footprint import InferredFootprint

SEEDS = st.integers(0, 999)


def lists_of(adjacent):
    return [adjacent.others[first:last].tolist() for first, last in itertools.pairwise(adjacent.ends)]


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
    tree = cKDTree(targets, boxsize=period or None)
    distance, index = Neighbours(targets, [period] * dim).nearest(queries, count, reach)
    expected = tree.query(queries, list(range(1, count + 1)), distance_upper_bound=reach)
    np.testing.assert_allclose(distance, expected[0], atol=1e-12)
    np.testing.assert_array_equal(index, expected[1])
    radius = min(reach, 0.7)
    pairs = close_pairs(targets, [period] * dim, radius).tolist()
    assert sorted(map(tuple, pairs)) == sorted(tree.query_pairs(radius))


@pytest.mark.parametrize("kind", ["coinciding", "ever closer", "none"])
def test_a_tree_takes_any_points(kind):
    values = {"coinciding": np.ones(5000), "ever closer": 0.6 ** np.arange(1400), "none": np.zeros(0)}[kind]
    queries = np.array([[0.3], [1.0], [1e-100]])
    distance = Neighbours(values[:, None]).nearest(queries, 3)[0]
    expected = np.sort(np.abs(np.append(values, [np.inf] * 3) - queries), axis=1)[:, :3]
    np.testing.assert_allclose(distance, expected, rtol=1e-12)


@given(SEEDS, st.integers(1, 5), st.sampled_from([0.0, 1.0, 20.0]), st.floats(0.05, 3.0), st.integers(0, 30))
def test_thinned_rows_are_apart_and_leave_none_far_from_them(seed, dim, period, radius, favoured):
    points = clumps(np.random.default_rng(seed), 1500, dim, period or 20.0)
    kept = thin(points, radius, [period] * dim, favoured)
    tree = cKDTree(points[kept], boxsize=period or None)
    assert not tree.query_pairs(radius)
    reach = radius * (1 + dim**0.5 / 2)  # One row stands for each cell of half the radius.
    assert tree.query(points)[0].max() < reach
    if favoured:
        assert cKDTree(points[kept[kept < favoured]], boxsize=period or None).query(points[:favoured])[0].max() < reach


@given(SEEDS, st.integers(1, 300))
def test_a_roll_numbers_names_as_a_dictionary_does(seed, kinds):
    rng, roll, expected = np.random.default_rng(seed), Roll(), {}
    for size in rng.integers(0, 200, 6):
        names, known = rng.integers(kinds, size=size).astype(np.uint64) << np.uint64(40), len(expected)
        numbers, firsts = roll.enter(names)
        assert numbers.tolist() == [expected.setdefault(name, len(expected)) for name in names.tolist()]
        assert names[firsts].tolist() == list(expected)[known:]


@given(SEEDS, st.integers(1, 200), st.integers(0, 200))
def test_components_are_those_of_scipy(seed, count, edges):
    pairs = np.random.default_rng(seed).integers(count, size=(edges, 2))
    expected = connected_components(coo_array((np.ones(edges), pairs.T), shape=(count, count)), directed=False)[1]
    first, place = distinct(components(count, pairs))
    np.testing.assert_array_equal(place, expected)
    np.testing.assert_array_equal(first, np.unique(expected, return_index=True)[1])


@given(SEEDS, st.integers(2, 3), st.floats(0.7, 2.5))
def test_branches_are_the_clusters_of_scipys_average_linkage(seed, dim, size):
    rng = np.random.default_rng(seed)
    rings = [size * unit(rng.normal(size=(count, dim))) for count in rng.integers(2, 21, 30)]
    within = [np.vstack([ring, 0.6 * unit(ring[:2])]) for ring in rings]
    found = count_branches(np.concatenate(within), np.array([len(each) for each in within]))
    assert found.tolist() == [max(fcluster(linkage(ring, "average"), 1.0, "distance").max(), 2) for ring in rings]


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
def test_clearance_is_the_distance_to_the_web(seed, dim, periodic, share):
    rng, side = np.random.default_rng(seed), {2: 50.0, 3: 18.0}[dim]
    y = clumps(rng, 60, dim, side)
    chart = Chart(tr.Euclidean(dim, box=side if periodic else None), [1.0], y)
    lattice, curves = Lattice(chart, 1.2), chart.scaled(y)
    cells = lattice.near(curves, 6.0)
    adjacent, tree = lattice.adjacent(cells, 1.8), cKDTree(cells, boxsize=side if periodic else None)
    assert {
        (own, other) for own, row in enumerate(lists_of(adjacent)) for other in row if own < other
    } == tree.query_pairs(1.8)
    is_dense = rng.random(len(cells)) < share
    is_dense[tree.query(curves[:30], 2**dim)[1]] = True
    dense = cells[is_dense]
    patch = components(len(dense), cKDTree(dense, boxsize=tree.boxsize).query_pairs(1.8, output_type="ndarray"))
    touches = cKDTree(curves, boxsize=tree.boxsize).query(dense)[0] < 1.2
    web = np.vstack([curves, dense[np.isin(patch, patch[touches])]])
    found = voids._clearance(chart, Cells(lattice, cells), adjacent, is_dense, curves)
    np.testing.assert_allclose(found, cKDTree(web, boxsize=tree.boxsize).query(cells)[0], atol=1e-5)


@given(SEEDS, st.floats(0.5, 1.0))
def test_the_watershed_merges_as_one_pass_at_a_time_would(seed, open_pass):
    rng = np.random.default_rng(seed)
    cells, height = np.array(list(itertools.product(range(15), repeat=2)), dtype=float), 3 * rng.random(225) ** 0.5
    adjacent = Lattice(Chart(tr.Euclidean(2), [1.0], cells), 1.0).adjacent(cells, 1.5)
    parent = [max([own, *others], key=height.__getitem__) for own, others in enumerate(lists_of(adjacent))]

    def root(cell):
        return cell if parent[cell] == cell else root(parent[cell])

    passes = sorted(cKDTree(cells).query_pairs(1.5), key=lambda pair: -height[list(pair)].min())
    # The passes over one cell are equally high, and lead from its own basin to each of its higher neighbours'.
    for level, group in itertools.groupby(passes, lambda pair: height[list(pair)].min()):
        *lower, highest = sorted({root(cell) for pair in group for cell in pair}, key=height.__getitem__)
        for peak in lower:
            if level >= open_pass * height[peak] or height[peak] < 0.9:
                parent[peak] = highest
    found = watershed(height, adjacent, open_pass, 0.9)
    assert found.tolist() == [root(cell) for cell in range(225)]


def test_a_footprints_short_cut_changes_no_distance_that_matters():
    footprint, points = (
        InferredFootprint(tr.Sphere(), patch(5000, (100, 160), (0, 40))),
        patch(20_000, (60, 200), (-30, 70), 1),
    )
    found, expected = (
        footprint.edge_distance(points, 0.05, 0.04),
        footprint.outlines[0]._distance_to_balls(points, 0.05, 0.05),
    )
    expected[
        (expected > 0) & (footprint.outlines[0]._tree.nearest(points)[0][:, 0] >= footprint.outlines[0]._wide)
    ] = -np.inf
    outside = -2 * footprint.slack
    np.testing.assert_array_equal(found.clip(outside, 0.04), expected.clip(outside, 0.04))
    assert 0.05 < (found == 0.05).mean() < 0.3
