"""Small random models, saved as transformers, timm and sentence-transformers save theirs, and DICOM files."""

import json
import string

import numpy as np
import torch
from torch import nn

SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
MEAN, SD = [0.2, 0.4, 0.6], [0.3, 0.2, 0.1]


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))


def vit(folder, seed=0):
    """Its processor would crop the middle 32 of 40 pixels."""
    from transformers import ViTConfig, ViTModel

    torch.manual_seed(seed)
    model = ViTModel(ViTConfig(image_size=32, patch_size=8, **SMALL), add_pooling_layer=False).eval()
    model.save_pretrained(folder)
    processor = {"image_processor_type": "BitImageProcessor", "image_mean": MEAN, "image_std": SD}
    sizes = {"size": {"shortest_edge": 40}, "crop_size": {"height": 32, "width": 32}, "do_center_crop": True}
    write_json(folder / "preprocessor_config.json", processor | sizes)
    return model


def bert(folder, pooling="mean_tokens"):
    from transformers import BertConfig, BertModel, BertTokenizer

    letters = [prefix + letter for prefix in ("", "##") for letter in string.ascii_lowercase + string.digits]
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters]
    tokenizer = BertTokenizer(vocab={word: number for number, word in enumerate(words)})
    torch.manual_seed(0)
    model = BertModel(BertConfig(vocab_size=len(words), max_position_embeddings=64, **SMALL)).eval()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    steps = {"": "Transformer", "1_Pooling": "Pooling", "2_Normalize": "Normalize"}
    modules = [{"path": path, "type": f"sentence_transformers.models.{kind}"} for path, kind in steps.items()]
    write_json(folder / "modules.json", modules)
    write_json(folder / "1_Pooling/config.json", {f"pooling_mode_{pooling}": True})
    return model, tokenizer


def write_dicom(path, values, photometric="MONOCHROME2", **tags):
    from pydicom import Dataset, uid

    dataset = Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = uid.SecondaryCaptureImageStorage, uid.generate_uid()
    dataset.set_pixel_data(np.asarray(values), photometric, 8 * values.dtype.itemsize)
    dataset.update(tags)
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def small_cnn(width=8, axes=2, channels=3):
    """A user's own backbone, for `_target_`. Its last layer's weights are never used, as a classifier's are not."""
    convolution, norm = (nn.Conv2d, nn.BatchNorm2d) if axes == 2 else (nn.Conv3d, nn.BatchNorm3d)
    network = nn.Sequential(convolution(channels, width, 3, padding=1), norm(width), nn.ReLU())
    network[2].unused = nn.Linear(2, 2)
    return network
