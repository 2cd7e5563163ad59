"""Write public images in the EchoNet layout, to try that pipeline on real pixels.

python benchmarks/echonet_layout.py breastmnist BREASTMNIST.npz OUT    # malignant against the rest
python benchmarks/echonet_layout.py fashion FASHION_MNIST_DIR OUT      # 630 shirts against 4,370 other tops
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from bclightning.data.mnist import read_mnist
from bclightning.data.phantom import write_video


def breastmnist(source: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(source) as data:
        keys = ("{}_images", "{}_labels") if "train_images" in data else ("x_{}", "y_{}")
        images, labels = (np.concatenate([data[key.format(part)] for part in ("train", "val", "test")]) for key in keys)
    return images, labels.ravel() == 0


def fashion(source: Path) -> tuple[np.ndarray, np.ndarray]:
    images, labels = (tensor.numpy() for tensor in read_mnist(source, source))
    shirts, tops = np.flatnonzero(labels == 6)[:630], np.flatnonzero(np.isin(labels, (0, 2, 4)))[:4370]
    kept = np.sort(np.concatenate([shirts, tops]))
    return images[kept], labels[kept] == 6


def main() -> None:
    readers = {"breastmnist": breastmnist, "fashion": fashion}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=readers)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    images, is_minority = readers[arguments.name](arguments.source)
    (arguments.out / "Videos").mkdir(parents=True)
    names = [f"0X{number:016X}" for number in range(len(images))]
    for name, image in zip(names, images, strict=True):
        frame = np.asarray(Image.fromarray(image).resize((112, 112), Image.Resampling.BILINEAR))
        write_video(arguments.out / "Videos" / f"{name}.avi", [frame])
    listed = pd.DataFrame({"FileName": names, "EF": np.where(is_minority, 30, 60)})
    listed.to_csv(arguments.out / "FileList.csv", index=False)


if __name__ == "__main__":
    main()
