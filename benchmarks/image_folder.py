"""Write BreastMNIST as a folder for each class, to compare encoders on real ultrasound images.

python benchmarks/image_folder.py BREASTMNIST.npz OUT
"""

import argparse
from pathlib import Path

from echonet_layout import breastmnist
from PIL import Image


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    for number, (image, malignant) in enumerate(zip(*breastmnist(arguments.source), strict=True)):
        folder = arguments.out / ("malignant" if malignant else "other")
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number:03}.png")


if __name__ == "__main__":
    main()
