from itertools import islice

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers import seeded, uniform
from torchfbm import nn
from torchfbm.data import PairFolder, SyntheticPairs, particle_pair, scalar_pair, turbulent_flow
from torchfbm.data.channel import channel_flows, channel_spacing
from torchfbm.io import FileError, write_flo


def test_particles_move_by_whole_pixels_exactly():
    frame0, frame1, _ = particle_pair(uniform((40, 50), 3, -2), generator=seeded())
    torch.testing.assert_close(frame0[..., 2:, :-3], frame1[..., :-2, 3:], atol=1e-3, rtol=0)


def test_dropout_lowers_the_correlation_by_its_share():
    frames = particle_pair(uniform((300, 300), 0, 0), density=0.02, dropout=0.3, generator=seeded())
    assert torch.cat(frames[:2]).flatten(1).corrcoef()[0, 1].item() == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize(("reference", "other"), [("first", "midpoint"), ("midpoint", "first")])
def test_scalar_frames_obey_their_reference(reference, other):
    flow = turbulent_flow((64, 64), 1.5, inner=20, generator=seeded())
    pair = scalar_pair(flow, reference=reference, generator=seeded())
    assert nn.DFDLoss(reference=reference)(*pair) < 0.05 * nn.DFDLoss(reference=other)(*pair)


def test_workers_change_nothing_and_repeat_nothing():
    def stream(workers, **options):
        loader = DataLoader(
            SyntheticPairs((16, 16), batch_size=2, **options), 2, num_workers=workers
        )
        return torch.cat([batch["frame0"] for batch in islice(loader, 4)])

    alone = stream(0)
    torch.testing.assert_close(stream(2), alone)
    assert len(alone.unique(dim=0)) == 8
    assert torch.equal(stream(0, start=3)[0], alone[3])
    assert len(torch.cat([alone, stream(0, seed=1)]).unique(dim=0)) == 16


def test_folders(tmp_path):
    with pytest.raises(FileError, match=f"{tmp_path.name}: holds no frames"):
        PairFolder(tmp_path)
    ramp = np.arange(20 * 24.0).reshape(20, 24)
    for name in ("x_img1", "x_img2", "y_img1"):
        np.save(tmp_path / name, ramp)
    with pytest.raises(FileError, match="y_img1.npy: its partner"):
        PairFolder(tmp_path)
    np.save(tmp_path / "y_img2", ramp)
    assert set(PairFolder(tmp_path)[1]) == {"name", "frame0", "frame1"}
    write_flo(tmp_path / "x_flow.flo", np.stack([ramp, ramp]))
    with pytest.raises(FileError, match="y_flow.flo: is missing"):
        PairFolder(tmp_path)
    write_flo(tmp_path / "y_flow.flo", np.stack([ramp, ramp]))
    sample = PairFolder(tmp_path, crop=(8, 6))[0]
    assert sample["flow"].shape == (2, 8, 6)
    torch.testing.assert_close(sample["frame1"][0] * ramp.max(), sample["flow"][0])


@pytest.mark.parametrize("draw", [particle_pair, scalar_pair])
def test_a_batch_of_flows_is_refused(draw):
    with pytest.raises(ValueError, match="flow must be one sample, got 3"):
        draw(torch.zeros(3, 2, 20, 20))


def test_a_folder_s_masks_are_joined_and_cropped_with_its_frames(tmp_path):
    rows, columns = np.indices((20, 24))
    for name in ("1_img1", "1_img2", "2_img1", "2_img2"):
        np.save(tmp_path / f"{name}.npy", np.where(columns < 20, rows + int(name[-1]) % 2, np.nan))
    with pytest.raises(FileError, match="exclude them with a mask"):
        PairFolder(tmp_path)[0]
    np.save(tmp_path / "1_mask.npy", rows > 9)
    first, second = PairFolder(tmp_path, mask=columns < 20)
    assert (first["mask"][0].numpy() == (rows > 9) & (columns < 20)).all()
    assert (second["mask"][0].numpy() == (columns < 20)).all()
    crop = PairFolder(tmp_path, mask=columns < 20, crop=(12, 8))[0]
    assert torch.equal(crop["mask"], crop["frame0"] > 0)


def test_channel_flows_are_divergence_free_and_at_rest_on_the_walls():
    flows, (dx, dy) = channel_flows((192, 320), 2, seeded()), channel_spacing((192, 320))
    along, across = np.gradient(flows[:, 0], dx, axis=2), np.gradient(flows[:, 1], dy, axis=1)
    assert np.std(along + across) < 0.02 * np.std(along)
    assert (1.5 * flows[:, :, [0, -1]] - 0.5 * flows[:, :, [1, -2]]).abs().max() < 0.01
