"""With no signal, but with groups and with correlated noise, one sigma covers the truth in about 68% of trials."""

import astropy_healpix as healpix
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchridge.DroppedRowsWarning")]
EDGES, TRIALS = [0, 2, 4, 6, 9], 100


def covered(tables, column, truth, error):
    return np.mean([np.abs(table[column] - truth) < table[error] for table in tables])


def groups(world, seed):
    """Their members' rows, and for each a draw that its whole group shares."""
    rng = np.random.default_rng(seed)
    centres = world.draw(4000, rng)
    group = np.repeat(np.arange(len(centres)), np.minimum(rng.zipf(2.2, len(centres)), 30))
    placed = centres[group] + 0.3 * rng.standard_normal((len(group), 3))
    return world.rows(placed), rng.standard_normal((len(centres), 3))[group]


def test_profiles_alignments_and_flows_of_groups(world):
    web, draws = world.web, [groups(world, seed) for seed in range(TRIALS)]
    profiles = [web.profile(shared[:, 0], EDGES, catalog=rows) for rows, shared in draws]
    alignments = [web.alignment(shared, EDGES, catalog=rows) for rows, shared in draws]
    flows = [web.flow(shared, EDGES, catalog=rows) for rows, shared in draws]
    shares = {
        name: covered(flows, name, 0, f"{name}_ERROR") for name in ("RADIAL", "ALONG", "ROTATION", "SIGNED_ROTATION")
    }
    shares |= {
        "profile": covered(profiles, "MEAN", 0, "JACKKNIFE_ERROR"),
        "cos": covered(alignments, "MEAN_COS", 0.5, "ERROR"),
    }
    print(shares)
    assert all(0.6 <= share <= 0.76 for share in shares.values()), shares
    assert covered(profiles, "MEAN", 0, "ERROR") < 0.4


def test_densities_of_groups(world):
    found = [world.web.density_profile(groups(world, seed)[0], EDGES, seed=seed) for seed in range(TRIALS)]
    print(share := covered(found, "CONTRAST", 0, "ERROR"))
    assert 0.6 <= share <= 0.76


@pytest.mark.parametrize("kind", ["cube", "sky", "projected"])
def test_stacks_of_correlated_noise(box, sky, survey, kind):
    index = 48 + 47 * np.array(healpix.healpix_to_xyz(np.arange(12 * 64**2), 64))

    def stacked(seed):
        noise = gaussian_filter(
            np.random.default_rng(seed).standard_normal((40 if kind == "cube" else 96,) * 3), 1, mode="wrap"
        )
        if kind == "cube":
            return box.web.stack(noise, EDGES, probes=20_000, seed=seed)
        image = map_coordinates(noise, index, order=1)
        return (sky if kind == "sky" else survey.web).stack(image, "0,1.5,3,5,8Mpc", probes=20_000, seed=seed)

    found = [stacked(seed) for seed in range(TRIALS)]
    shares = [covered(found, "MEAN", 0, "ERROR"), covered(found, "EXCESS", 0, "EXCESS_ERROR")]
    print(shares)
    assert all(0.6 <= share <= 0.76 for share in shares), shares
