"""Pretrained encoders against their own libraries, and what they refuse."""

import json
import shutil
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file
from tiny_encoders import MEAN, SD, SMALL, bert, vit, write_json

from bclightning.errors import DataWarning, InputError
from bclightning.models.hub import PROMPTS_FILE
from bclightning.models.scaling import FeatureScaling
from bclightning.models.sentences import TextEncoder
from bclightning.models.vision import ImageEncoder, _hub_name

TEXTS = ["a much longer message than the others", "short", ""]


def pixels(size):
    return torch.randint(256, (3, 3, size, size), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)


def normalised(images):
    return (images / 255 - torch.tensor(MEAN)[:, None, None]) / torch.tensor(SD)[:, None, None]


def close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def edit(file, **changes):
    write_json(file, json.loads(file.read_text()) | changes)


@pytest.mark.parametrize(("wanted", "size"), [(None, 32), (16, 16), (41, 48)])
def test_a_transformer_sees_every_pixel_in_its_own_normalisation(tmp_path, wanted, size):
    model, encoder = vit(tmp_path), ImageEncoder.named(str(tmp_path), wanted)
    assert encoder.size == size
    hidden = model(normalised(pixels(size)), interpolate_pos_encoding=True).last_hidden_state
    close(encoder.features(pixels(size)), torch.cat([hidden[:, 0], hidden[:, 1:].mean(1)], 1))


def test_a_model_of_images_and_texts_gives_its_image_tower(tmp_path):
    from transformers import CLIPConfig, CLIPModel

    model = CLIPModel(CLIPConfig(text_config=SMALL, vision_config=SMALL | {"image_size": 16, "patch_size": 8})).eval()
    model.save_pretrained(tmp_path)
    processor = {"image_processor_type": "CLIPImageProcessor", "image_mean": MEAN, "image_std": SD, "crop_size": 16}
    write_json(tmp_path / "preprocessor_config.json", processor)
    output = model.vision_model(normalised(pixels(24)), interpolate_pos_encoding=True)
    expected = torch.cat([output.pooler_output, output.last_hidden_state[:, 1:].mean(1)], 1)
    close(ImageEncoder.named(str(tmp_path), 24).features(pixels(24)), expected)


@pytest.mark.parametrize("architecture", ["test_resnet", "test_vit"])
def test_a_timm_folder_gives_what_timm_gives_at_any_size(tmp_path, architecture):
    import timm
    from timm.models._hub import save_for_hf

    model = timm.create_model(architecture, pretrained_cfg_overlay={"mean": MEAN, "std": SD}).eval()
    save_for_hf(model, tmp_path, safe_serialization=True)
    expected = model.forward_head(model.forward_features(normalised(pixels(160))), pre_logits=True)
    found = ImageEncoder.named(str(tmp_path)).features(pixels(160))
    close(found[:, : expected.shape[1]], expected)
    assert ImageEncoder.named(str(tmp_path), 32).features(pixels(32)).shape == found.shape


@pytest.mark.parametrize("name", ["resnet18", "resnet18.a1_in1k", "timm/resnet18", "hf-hub:timm/resnet18.a1_in1k"])
def test_timm_names_need_no_prefix_and_no_tag(name):
    assert _hub_name(name) == "timm/resnet18.a1_in1k"


@pytest.mark.parametrize(
    ("pooling", "pool"),
    [
        ("mean_tokens", lambda tokens: tokens.mean(0)),
        ("cls_token", lambda tokens: tokens[0]),
        ("max_tokens", lambda tokens: tokens.amax(0)),
        ("lasttoken", lambda tokens: tokens[-1]),
        ("weightedmean_tokens", lambda tokens: torch.arange(1.0, len(tokens) + 1) @ tokens),
    ],
)
def test_texts_are_pooled_as_the_model_says_whatever_shares_their_batch(tmp_path, pooling, pool):
    model, tokenizer = bert(tmp_path, pooling)
    alone = torch.stack([pool(model(**tokenizer(text, return_tensors="pt")).last_hidden_state[0]) for text in TEXTS])
    close(TextEncoder.named(str(tmp_path)).features(TEXTS), alone / alone.norm(dim=1, keepdim=True))


def test_a_text_that_is_cut_is_warned_of(tmp_path):
    bert(tmp_path)
    with pytest.warns(DataWarning, match="first 64 tokens"):
        first, second = TextEncoder.named(str(tmp_path)).features(["a " * 70 + end for end in ("b", "\ud800")])
    close(first, second)


def text_model(folder, kind, limit=None):
    """A model of another architecture, with `bert`'s vocabulary."""
    import transformers as library

    _, tokenizer = bert(folder)
    if limit:
        edit(folder / "tokenizer_config.json", model_max_length=limit)
    words = {"vocab_size": len(tokenizer)}
    if kind == "t5":
        model = library.T5EncoderModel(
            library.T5Config(d_model=16, d_kv=8, d_ff=16, num_layers=1, num_heads=2, **words)
        )
    elif kind == "xlnet":
        model = library.XLNetModel(library.XLNetConfig(d_model=16, n_layer=1, n_head=2, d_inner=16, **words))
    elif kind == "roberta":
        model = library.RobertaModel(
            library.RobertaConfig(max_position_embeddings=41, pad_token_id=0, **SMALL, **words)
        )
    else:
        model = library.BertModel(library.BertConfig(max_position_embeddings=700, **SMALL, **words))
    model.eval().save_pretrained(folder)
    return model, tokenizer


@pytest.mark.parametrize(
    ("kind", "stated", "limit"), [("t5", None, 512), ("xlnet", None, 512), ("roberta", None, 40), ("bert", 600, 600)]
)
def test_each_architecture_reads_as_many_tokens_as_it_states(tmp_path, kind, stated, limit):
    model, tokenizer = text_model(tmp_path, kind, stated)
    text = "a b c " * 300
    tokens = tokenizer(text, truncation=True, max_length=limit, return_tensors="pt")["input_ids"]
    expected = model(input_ids=tokens).last_hidden_state.mean(1)
    with pytest.warns(DataWarning, match=f"first {limit} tokens"):
        close(TextEncoder.named(str(tmp_path)).features([text]), expected / expected.norm())


def test_a_prompt_goes_before_each_text_and_is_pooled_only_if_the_model_says_so(tmp_path):
    model, tokenizer = bert(tmp_path)
    plain = TextEncoder.named(str(tmp_path))
    write_json(tmp_path / PROMPTS_FILE, {"prompts": {"query": "q x "}, "default_prompt_name": "query"})
    close(TextEncoder.named(str(tmp_path)).features(["a b"]), plain.features(["q x a b"]))
    close(TextEncoder.named(str(tmp_path), prompt="p ").features(["a b"]), plain.features(["p a b"]))
    assert TextEncoder.named(str(tmp_path), prompt="p ").key != TextEncoder.named(str(tmp_path), prompt="").key
    edit(tmp_path / "1_Pooling/config.json", include_prompt=False)
    expected = model(**tokenizer("q x a b", return_tensors="pt")).last_hidden_state[:, 3:].mean(1)
    close(TextEncoder.named(str(tmp_path)).features(["a b"]), expected / expected.norm())


def test_offline_a_part_of_a_cached_model_is_named_and_has_its_own_key(tmp_path, monkeypatch):
    from huggingface_hub import constants

    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    repository = tmp_path / "models--someone--sentences"
    snapshot = repository / "snapshots" / ("a" * 40)
    bert(snapshot)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(snapshot.name)
    (snapshot / "modules.json").rename(tmp_path / "aside")
    with pytest.warns(DataWarning, match="only a part of someone/sentences: it lacks modules.json"):
        partial = TextEncoder.named("someone/sentences").key
    (tmp_path / "aside").rename(snapshot / "modules.json")
    assert TextEncoder.named("someone/sentences").key != partial


@pytest.mark.parametrize("wrapper", ["TimmWrapperModel", "TimmWrapperForImageClassification"])
def test_a_timm_model_that_transformers_saved_gives_its_own_features(tmp_path, wrapper):
    import timm
    import transformers

    stated = timm.models.get_pretrained_cfg("test_resnet").to_dict() | {"mean": MEAN, "std": SD}
    config = {"architecture": "test_resnet", "num_classes": 2, "pretrained_cfg": stated}
    model = getattr(transformers, wrapper)(transformers.TimmWrapperConfig.from_dict(config)).eval()
    model.save_pretrained(tmp_path)
    expected = model.timm_model.forward_features(normalised(pixels(32))).mean((2, 3))
    close(ImageEncoder.named(str(tmp_path), 32).features(pixels(32)), expected)


def test_a_classifier_of_one_tower_and_a_captioner_give_their_image_encoders(tmp_path):
    import transformers as library

    sizes = SMALL | {"image_size": 16, "patch_size": 8}
    clip = library.CLIPForImageClassification(library.CLIPConfig(text_config=SMALL, vision_config=sizes)).eval()
    configs = library.ViTConfig(**sizes), library.BertConfig(vocab_size=9, **SMALL)
    captioner = library.VisionEncoderDecoderModel(
        library.VisionEncoderDecoderConfig.from_encoder_decoder_configs(*configs)
    ).eval()
    processor = {"image_processor_type": "ViTImageProcessor", "image_mean": MEAN, "image_std": SD, "size": 16}
    for name, model, encoder in [("clip", clip, clip.vision_model), ("captioner", captioner, captioner.encoder)]:
        model.save_pretrained(tmp_path / name)
        write_json(tmp_path / name / "preprocessor_config.json", processor)
        patches = encoder(normalised(pixels(16))).last_hidden_state[:, 1:].mean(1)
        close(ImageEncoder.named(str(tmp_path / name)).features(pixels(16))[:, 16:], patches)


def test_code_in_a_models_folder_is_never_run(tmp_path):
    vit(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    edit(tmp_path / "config.json", model_type="own", auto_map={"AutoConfig": "own.Config", "AutoModel": "own.Model"})
    with pytest.raises(InputError, match="never run"):
        ImageEncoder.named(str(tmp_path)).features(pixels(32))
    assert not (tmp_path / "ran").exists()
    edit(tmp_path / "config.json", model_type="vit", attn_implementation="someone/kernel")
    with pytest.raises(InputError, match="never run"):
        ImageEncoder.named(str(tmp_path))


def test_pickled_and_incomplete_weights_are_refused(tmp_path):
    vit(tmp_path)
    weights = {name: tensor.clone() for name, tensor in load_file(tmp_path / "model.safetensors").items()}
    save_file({name: tensor for name, tensor in weights.items() if "cls" not in name}, tmp_path / "model.safetensors")
    with pytest.raises(InputError, match=r"lack '.*cls_token'"):
        ImageEncoder.named(str(tmp_path)).features(pixels(32))
    (tmp_path / "model.safetensors").unlink()
    torch.save(weights, tmp_path / "pytorch_model.bin")
    with pytest.raises(InputError, match="pickles are never opened"):
        ImageEncoder.named(str(tmp_path))


def test_the_wrong_kind_of_model_and_a_missing_library_take_one_line(tmp_path, monkeypatch):
    vit(tmp_path / "vit"), bert(tmp_path / "bert")
    with pytest.raises(InputError, match="reads images, not text"):
        TextEncoder.named(str(tmp_path / "vit"))
    with pytest.raises(InputError, match="reads text, not images"):
        ImageEncoder.named(str(tmp_path / "bert"))
    with pytest.raises(InputError, match="which is no folder"):
        ImageEncoder.named(str(tmp_path / "gone"))
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r'^[^\n]*pip install "transformers>=5,<6" "timm>=1.0.15"$'):
        TextEncoder.named(str(tmp_path / "bert")).features(TEXTS)


def test_a_folders_revision_follows_its_content_and_not_its_place(tmp_path):
    vit(tmp_path / "a")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    vit(tmp_path / "c", seed=1)
    a, b, c = (ImageEncoder.named(str(tmp_path / name)).key for name in "abc")
    assert a == b != c


def test_scaling_gives_each_text_column_one_variance_and_leaves_constant_features_finite():
    raw = torch.randn(50, 12) * torch.tensor([0.01, 5.0, 0.0]).repeat_interleave(4) + 0.3
    texts = FeatureScaling.of_texts(raw, 3, variance=9.0)(raw)
    close(texts.square().mean(0).view(3, 4).sum(1), torch.tensor([9.0, 9.0, 0.0]))
    images = FeatureScaling.of_images(raw)(raw)
    close(images[:, 4:].square().mean(0), torch.tensor([1.0, 0.0]).repeat_interleave(4))


@pytest.mark.download
def test_the_default_sentence_encoder_knows_meaning_and_is_pinned_to_a_commit():
    encoder = TextEncoder.named()
    rows = encoder.features(["The patient has a high fever.", "Her temperature is raised.", "The invoice is overdue."])
    close(rows.norm(dim=1), torch.ones(3))
    assert rows[0] @ rows[1] > rows[0] @ rows[2] + 0.2
    assert len(bytes.fromhex(encoder.snapshot.revision)) == 20


def test_a_model_that_was_saved_to_return_tuples_gives_the_same_features(tmp_path):
    for write, kind, inputs in ((bert, TextEncoder, TEXTS), (vit, ImageEncoder, pixels(32))):
        folder = tmp_path / kind.__name__
        write(folder)
        expected = kind.named(str(folder)).features(inputs)
        edit(folder / "config.json", return_dict=False)
        close(kind.named(str(folder)).features(inputs), expected)


def test_funnel_is_read_whole_and_a_model_without_vectors_of_tokens_takes_one_line(tmp_path):
    from transformers import DPRConfig, DPRQuestionEncoder, FunnelConfig, FunnelModel

    _, tokenizer = bert(tmp_path)
    sizes = {"block_sizes": [1, 1], "d_model": 16, "n_head": 2, "d_head": 8, "d_inner": 16}
    model = FunnelModel(FunnelConfig(vocab_size=len(tokenizer), **sizes)).eval()
    model.save_pretrained(tmp_path)
    expected = model(tokenizer("a b c", return_tensors="pt")["input_ids"]).last_hidden_state.mean(1)
    close(TextEncoder.named(str(tmp_path)).features(["a b c"]), expected / expected.norm())
    DPRQuestionEncoder(DPRConfig(vocab_size=len(tokenizer), **SMALL)).save_pretrained(tmp_path)
    with pytest.raises(InputError, match="cannot be used"):
        TextEncoder.named(str(tmp_path)).features(["a b c"])
