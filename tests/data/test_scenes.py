import math

import numpy as np
import pytest
import torch
from scipy.ndimage import binary_dilation, map_coordinates

from tests.helpers import seeded, uniform
from torchfbm.data import scene
from torchfbm.data.scenes import SCENES
from torchfbm.data.sheet import LightSheet, draw_spots

SIZE = (128, 160)


def test_a_spot_is_a_gaussian_averaged_over_each_pixel():
    centre, sigma = (6.3, 4.8), 0.45
    image = draw_spots(torch.tensor(centre)[:, None], torch.ones(1), torch.tensor([sigma]), (9, 12))
    y, x = (np.indices((9 * 40, 12 * 40)) + 0.5) / 40 - 0.5
    fine = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / (2 * sigma**2))
    np.testing.assert_allclose(image[0, 0], fine.reshape(9, 40, 12, 40).mean((1, 3)), atol=1e-3)


def test_particles_that_cross_the_sheet_change_their_brightness():
    rest = uniform((96, 96), 0, 0)
    assert torch.equal(*LightSheet(0.04, 2.5, 0).frames(rest, seeded()))
    first, second = LightSheet(0.04, 2.5, 0.3).frames(rest, seeded())
    assert 0.5 < torch.corrcoef(torch.stack([first.flatten(), second.flatten()]))[0, 1] < 0.95


@pytest.mark.parametrize("name", SCENES)
def test_a_scene_is_seeded_and_varied(name):
    first, again, other = (scene(name, SIZE, generator=seeded(s)) for s in (0, 0, 1))
    assert [x.shape for x in first] == [(1, 1, *SIZE), (1, 1, *SIZE), (1, 2, *SIZE), SIZE]
    assert all(map(torch.equal, first, again))
    assert (first.flow - other.flow).abs().mean() > 0.1
    assert first.walls.any() == (name in ("wall", "body"))
    assert not first.flow[..., first.walls].any()


@pytest.mark.parametrize("name", SCENES)
def test_only_the_shock_is_compressible(name):
    made = scene(name, SIZE, generator=seeded(2))
    (uy, ux), (vy, vx) = (np.gradient(part) for part in made.flow[0].numpy())
    inner = ~binary_dilation(made.walls, iterations=3, border_value=1)
    ratio = np.abs(ux + vy)[inner].sum() / np.sqrt(ux**2 + uy**2 + vx**2 + vy**2)[inner].sum()
    assert ratio > 0.9 if name == "shock" else ratio < 0.02


@pytest.mark.parametrize("name", ["jet", "vortex", "shear", "shock"])
def test_the_frames_match_along_the_flow_and_not_beside_it(name):
    made = scene(name, SIZE, generator=seeded(3))

    def mismatch(flow):
        moved = (np.indices(SIZE) + side * flow[::-1] for side in (-0.5, 0.5))
        first, second = map(map_coordinates, (made.frame0[0, 0], made.frame1[0, 0]), moved)
        return np.square(first - second)[12:-12, 12:-12].mean()

    flow = made.flow[0].numpy()
    for angle in np.arange(4) * math.pi / 2:
        assert mismatch(flow) < mismatch(
            flow + 0.2 * np.array([[[np.cos(angle)]], [[np.sin(angle)]]])
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("wake",), "name must be one of 'jet'"),
        (("jet", (32, 99)), "at least 64"),
        (("jet", (64,) * 3), r"\(H, W\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        scene(*arguments)
