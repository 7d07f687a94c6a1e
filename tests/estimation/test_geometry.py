import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truth import CASES

import torchridge as tr
from torchridge._estimation.eigen import decompose
from torchridge._geometry.geometries import sample_kernel
from torchridge._geometry.search.groups import link_groups
from torchridge._geometry.search.names import share_cells
from torchridge._geometry.sky import rotation_to, sky_angles, unit_vectors


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_contract(case):
    points = case.sample(50)
    space = case.kde(points)._density.space
    y = space.scaled(points)
    assert case.gap(space.native(y), points).max() < 1e-12
    frame = space.frame(y).permute(2, 0, 1)
    torch.testing.assert_close(frame.mT @ frame, torch.eye(space.dim).double().expand(50, -1, -1))
    moved = y + 1e-6 * frame.sum(2).T
    assert (space.retract(moved) - moved).abs().max() < 1e-11
    a, b, c = points[:10], points[10:20], points[20:30]
    distance = case.geometry.distance
    torch.testing.assert_close(distance(a, b), distance(b, a))
    assert (distance(a, a) == 0).all()
    assert (distance(a, c) <= distance(a, b) + distance(b, c) + 1e-12).all()


@pytest.mark.parametrize("angle", [1e-10, 1e-4, 1.0, np.pi - 1e-7])
def test_angles_keep_their_digits(angle):
    assert float(tr.Sphere().distance([1, 0, 0], [np.cos(angle), np.sin(angle), 0])) == pytest.approx(angle, rel=1e-12)


@given(st.floats(0, 359.9), st.floats(-90, 90))
def test_rotations_take_the_pole_anywhere(ra, dec):
    rotation = rotation_to(ra, dec)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-14)
    assert np.linalg.det(rotation) > 0
    np.testing.assert_allclose(unit_vectors(*sky_angles(rotation[:, 2])), unit_vectors(ra, dec), atol=1e-14)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("bandwidth", [1e-3, 0.3, 2.0])
def test_kernel_samples_follow_the_von_mises_fisher_law(dim, bandwidth):
    centre = np.ones(dim + 1) / np.sqrt(dim + 1)
    ours = sample_kernel(tr.Sphere(dim), np.tile(centre, (8000, 1)), [bandwidth], np.random.default_rng(0))
    theirs = stats.vonmises_fisher(centre, bandwidth**-2).rvs(8000, random_state=1)
    np.testing.assert_allclose(np.linalg.norm(ours, axis=1), 1)
    for direction in (centre, np.eye(dim + 1)[0]):
        assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-3


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@given(seed=st.integers(0, 10**6), gap=st.sampled_from([0, 1e-12, 1e-6, 1]), size=st.sampled_from([0, 1e-8, 1, 1e8]))
def test_closed_forms_agree_with_eigh(dim, seed, gap, size):
    rng = np.random.default_rng(seed)
    spectrum = size * (rng.integers(-1, 2, (200, dim)) + gap * rng.standard_normal((200, dim)))
    basis = np.linalg.qr(rng.standard_normal((200, dim, dim)))[0]
    basis[:20] = np.eye(dim)
    matrices = torch.tensor(basis * spectrum[:, None] @ basis.transpose(0, 2, 1))
    values, vectors = decompose(matrices.permute(1, 2, 0), closed_form=True)
    vectors = vectors.permute(2, 0, 1)
    close = {"atol": 1e-12 * size, "rtol": 0}
    torch.testing.assert_close(values.T, torch.linalg.eigvalsh(matrices).flip(1), **close)
    torch.testing.assert_close(matrices @ vectors, vectors * values.T[:, None], **close)
    torch.testing.assert_close(vectors.mT @ vectors, torch.eye(dim).double().expand_as(vectors))


def test_matrices_that_are_isotropic_but_for_rounding():
    rng = np.random.default_rng(0)
    diagonal = rng.uniform(-1, -0.5, 3000) + 2.0**-53 * rng.integers(-2, 3, (3, 3000))
    values, vectors = decompose(torch.eye(3).double()[:, :, None] * torch.tensor(diagonal), closed_form=True)
    np.testing.assert_allclose(values, diagonal, atol=1e-14)
    assert vectors.isfinite().all()


def test_groups_link_across_a_periodic_boundary():
    group, leaders = link_groups(np.array([[5.0, 0], [0.01, 0], [9.99, 0], [5.05, 0]]), 0.1, [10.0, 0.0])
    assert (group.tolist(), leaders.tolist()) == ([0, 1, 1, 0], [0, 1])


def test_shared_cells_survive_huge_ranges():
    cells = np.array([[0, 0, 0], [10**12, -(10**12), 10**12], [0, 0, 0], [0, 0, 1]])
    first, place = share_cells(cells + 0.5, 1.0)
    assert len(first) == 3
    np.testing.assert_array_equal(cells[first][place], cells)


@pytest.mark.parametrize(
    "build", [lambda: tr.Sphere(0), lambda: tr.Euclidean(2.5), lambda: tr.Euclidean(2, box=-1), lambda: tr.Product(3)]
)
def test_bad_geometries_are_refused(build):
    with pytest.raises(tr.InputError):
        build()
