"""Backbones for clips, and the user's own."""

from unittest import mock

import pytest
import torch
from tiny_encoders import small_cnn
from torch import nn

from bclightning.errors import InputError
from bclightning.models import OwnEncoder, VideoEncoder
from bclightning.models.pixels import IMAGENET, OverTime

CLIPS = torch.randint(256, (2, 4, 3, 16, 16), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)


def normalised(pixels, mean, std):
    return (pixels / 255 - torch.tensor(mean)[:, None, None]) / torch.tensor(std)[:, None, None]


def test_pooling_over_time_tells_apart_clips_that_have_the_same_mean():
    frames = {"still": [1, 1, 1, 1], "slow": [0, 0, 2, 2], "fast": [0, 2, 0, 2], "backwards": [2, 2, 0, 0]}
    clips = torch.tensor(list(frames.values()), dtype=torch.float32, requires_grad=True)
    pooled = OverTime(nn.Flatten())(clips[..., None, None, None])
    assert pooled[:, 0].tolist() == [1, 1, 1, 1]
    assert torch.pdist(pooled).min() > 0.5
    pooled.sum().backward()
    assert clips.grad.isfinite().all()
    assert OverTime(nn.Flatten())(torch.ones(2, 1, 1, 1, 1)).isfinite().all()


@pytest.mark.slow
def test_a_video_network_gives_what_torchvision_gives_from_its_weights_or_a_file(tmp_path):
    from torchvision.models import WeightsEnum, video

    reference = video.mc3_18().eval()
    torch.save({f"module.{name}": value for name, value in reference.state_dict().items()}, tmp_path / "own.pt")
    with mock.patch.object(WeightsEnum, "get_state_dict", return_value=reference.state_dict()):
        published = VideoEncoder("mc3_18", 4, 16).features(CLIPS)
    reference.fc = nn.Identity()
    stated = video.MC3_18_Weights.DEFAULT.transforms()
    expected = reference(normalised(CLIPS, stated.mean, stated.std).transpose(1, 2))
    torch.testing.assert_close(published, expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(VideoEncoder("mc3_18", 4, 16, file=tmp_path / "own.pt").features(CLIPS), published)
    offline = mock.patch.object(WeightsEnum, "get_state_dict", side_effect=OSError)
    with offline, pytest.raises(InputError, match=r"encoder\.weights=FILE.*encoder\.weights=random"):
        VideoEncoder("mc3_18", 4, 16).features(CLIPS)
    with pytest.raises(InputError, match="r2plus1d_18"):
        VideoEncoder("resnet18", 4)


@pytest.mark.parametrize(("axes", "channels"), [(2, 3), (3, 3), (3, 1)])
def test_an_own_network_gets_the_form_that_it_takes(tmp_path, axes, channels):
    reference = small_cnn(axes=axes, channels=channels).eval()
    torch.save(reference.state_dict(), tmp_path / "own.pt")
    call = {"_target_": "tiny_encoders.small_cnn", "axes": axes, "channels": channels}
    backbone = OwnEncoder(call, 16, frames=4, file=tmp_path / "own.pt")
    assert backbone.channels == channels
    clips = CLIPS[:, :, :channels]
    pixels = normalised(clips, IMAGENET["mean"][:channels], IMAGENET["std"][:channels])
    if axes == 3:
        expected = reference(pixels.transpose(1, 2)).mean((2, 3, 4))
    else:
        expected = torch.stack([reference(clip).mean((0, 2, 3)) for clip in pixels])
    torch.testing.assert_close(backbone.features(clips)[:, :8], expected, atol=1e-5, rtol=1e-4)


def test_random_weights_follow_the_seed_and_leave_the_callers_random_numbers():
    state = torch.get_rng_state()
    first, again, other = (OwnEncoder({"_target_": "tiny_encoders.small_cnn"}, 16, seed=seed) for seed in (0, 0, 1))
    assert first.features(CLIPS[0]).equal(again.features(CLIPS[0]))
    assert not first.features(CLIPS[0]).equal(other.features(CLIPS[0]))
    assert first.key == again.key != other.key
    assert first.with_network(other.fresh_network()).key != first.with_network(first.fresh_network()).key
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"_target_": "no_such_package.Net"}, "cannot be imported"),
        ({"_target_": "tiny_encoders.small_cnn", "depth": 3}, "refuses its arguments"),
        ({"_target_": "builtins.dict"}, "must give an nn.Module"),
        ({"_target_": "tiny_encoders.small_cnn", "channels": 5}, "with 3 channels or 1"),
    ],
)
def test_an_own_network_that_cannot_be_used_takes_one_line(call, words):
    with pytest.raises(InputError, match=words):
        OwnEncoder(call, 16)
