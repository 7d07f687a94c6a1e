"""Whole webs as vectors and as graphs."""

import pickle
import runpy
from pathlib import Path

import networkx
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from test_maps import ring

import torchridge as tr


def named(layer, vector):
    return {name.partition("@")[0]: value for name, value in zip(layer.feature_names, vector.tolist(), strict=True)}


def field(seed, side=32):
    return 8 * gaussian_filter(np.random.default_rng(seed).standard_normal((side, side)), 1.2, mode="wrap")


@pytest.mark.parametrize("name", ["open", "box", "sky"])
def test_the_vector_ignores_order_and_rigid_motions(name):
    mock = tr.mocks.voronoi_sky(800) if name == "sky" else tr.mocks.voronoi_box(800, box=50, cells=4)
    points, turn = mock.points.numpy(), Rotation.random(random_state=0).as_matrix()
    moved = {"open": points @ turn + 300, "box": (points[:, [1, 2, 0]] + 17) % 50, "sky": points @ turn}[name]
    order, weights = np.random.default_rng(0).permutation(800), np.linspace(1, 2, 800)
    layer = tr.nn.WebStatistics([0.1, 0.2] if name == "sky" else [2, 4], None if name == "open" else mock.geometry)
    ours, other = layer(points, weights), layer(moved[order], weights[order])
    assert ours.shape == (layer.out_features,) and ours.isfinite().all()
    smooth = torch.tensor(layer.differentiable)
    torch.testing.assert_close(ours[smooth], other[smooth], rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(ours, other, rtol=0.02, atol=2e-3)


def test_the_vector_of_a_map_ignores_shifts_and_turns():
    layer = tr.nn.WebStatistics(2)
    first, shifted, turned, other = layer(
        tr.Map(
            np.stack([field(0), np.roll(field(0), (3, 7), (0, 1)), np.rot90(field(0)), field(1)]), box=32, batch=True
        )
    )
    for each in (shifted, turned):
        torch.testing.assert_close(each, first, rtol=0.02, atol=2e-3)
    assert (other - first).abs().max() > 0.02


def test_lengths_and_counts_are_those_of_a_known_web():
    """Two lines round a box, each with three knots."""
    along = np.linspace(0, 60, 600, endpoint=False)
    points = np.column_stack([np.tile(along, 2), np.repeat([15, 45], 600)])
    weights, layer = 2 + np.cos(points[:, 0] * np.pi / 10), tr.nn.WebStatistics(2, tr.Euclidean(2, 60))
    x, y = np.indices((60, 60)) + 0.5
    image = tr.Map((2 + np.cos(x * np.pi / 10)) * np.exp(-((y % 30 - 15) ** 2) / 2), box=60)
    for found in (named(layer, layer(points, weights)), named(layer, layer(image))):
        assert found["ridge_length"] * 30**2 == pytest.approx(120 / 2, rel=0.03)
        assert found["nodes"] * 30**2 == pytest.approx(6, rel=0.01)
        assert sum(found[f"density_{number}"] for number in range(8)) == pytest.approx(1)
    assert named(layer, layer(points, weights))["distance_0"] > 0.85


@pytest.mark.slow
def test_a_batch_is_its_catalogues_one_by_one():
    catalogues = [tr.mocks.voronoi_box(count, box=50, dim=2, seed=count).points for count in (300, 1, 500)]
    layer = pickle.loads(pickle.dumps(tr.nn.WebStatistics([2, 3], tr.Euclidean(2, 50), dtype=torch.float64)))
    torch.testing.assert_close(
        layer(catalogues), torch.stack([layer(each) for each in catalogues]), atol=1e-5, rtol=1e-3
    )


@pytest.mark.parametrize("kind", ["catalogue", "map"])
def test_it_is_differentiable_where_it_says_so(kind):
    layer, generator = tr.nn.WebStatistics(2, dtype=torch.float64), torch.Generator().manual_seed(0)
    values = torch.tensor(field(0, 12)) if kind == "map" else 10 * torch.rand(40, 4, generator=generator).double()

    def vector(own):
        return layer(tr.Map(own)) if kind == "map" else layer(own[:, :3], own[:, 3])

    change = torch.randn(values.shape, generator=generator).double()
    expected = (vector(values + 1e-5 * change) - vector(values - 1e-5 * change)) / 2e-5
    result = vector(values.requires_grad_())
    ours = torch.stack([(torch.autograd.grad(each, values, retain_graph=True)[0] * change).sum() for each in result])
    torch.testing.assert_close(ours, expected * torch.tensor(layer.differentiable), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"bandwidths": []}, {"bins": 1}, {"volume": -1}, {"geometry": tr.LightCone()}], ids=str
)
def test_bad_settings_are_refused(options):
    with pytest.raises(tr.InputError, match=next(iter(options))):
        tr.nn.WebStatistics(**{"bandwidths": 1} | options)


@pytest.mark.parametrize("significant", [True, False])
def test_the_graph_holds_every_filament_between_its_ends(significant):
    mock = tr.mocks.voronoi_box(4000, dim=2, box=100)
    web = tr.find_filaments(mock.points, geometry=mock.geometry, bandwidth=1.5)
    graph, data = web.to_networkx(significant), web.to_tensors(significant, dtype=torch.float64)
    rows = web.filaments[web.filaments["SIGNIFICANT"] | (not significant)]
    assert graph.size("length") == pytest.approx(rows["LENGTH"].sum()) and graph.number_of_edges() == len(rows) > 20
    assert data["x"].shape == (len(graph), 5) and data["edge_attr"].shape == (2 * len(rows), 6)
    assert data["edge_index"].dtype == torch.int64 and all(each.isfinite().all() for each in data.values())
    assert torch.bincount(data["edge_index"][0], minlength=len(graph)).tolist() == [
        degree for _, degree in graph.degree
    ]
    torch.testing.assert_close(data["pos"][: len(web.nodes)], web.points("nodes"))
    starts = web.points("curves")[np.searchsorted(web.curves["FILAMENT"], data["edge_filament"][: len(rows)].numpy())]
    assert mock.geometry.distance(data["pos"][data["edge_index"][0, : len(rows)]], starts).max() < 0.3 * web.bandwidth


@pytest.mark.slow
def test_a_ring_is_a_loop_and_an_empty_web_has_no_edges():
    for nodes in (True, False):
        assert (
            networkx.number_of_selfloops(tr.find_filaments(tr.Map(ring()), noise=0.1, nodes=nodes).to_networkx()) == 1
        )
    assert tr.find_filaments(tr.Map(ring()), noise=100).to_tensors()["edge_index"].shape == (2, 0)


@pytest.mark.slow
def test_the_example_infers_more_than_the_prior_knows():
    example = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "infer_cosmology.py"))
    errors = example["infer"](mocks=80, seed=0)
    assert all(
        errors[name][1] < 0.7 * errors["the prior alone"][1] for name in ("the power spectrum", "the web", "both")
    )
