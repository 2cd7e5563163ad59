"""Write HAM10000 as PNG files and the POCUS lung clips as MP4 files, each with a manifest, to train on.

    python benchmarks/write_image_data.py SOURCE OUTPUT

SOURCE holds images/ham10000.npz and .csv (Tschandl, Rosendahl and Kittler) and video/lung.npz (Born et al.).
"""

import argparse
from pathlib import Path

import av
import numpy as np
import pandas as pd
from PIL import Image


def write_ham(source: Path, output: Path) -> None:
    """The source's test lesions stay the test part, and a fifth of the other lesions of each class validate.

    For a quicker study, thinned.csv keeps only every fourth lesion of the largest class outside the test part.
    """
    table = pd.read_csv(source / "ham10000.csv")
    paths = "images/" + table["image_id"] + ".png"
    (output / "images").mkdir(parents=True, exist_ok=True)
    for path, pixels in zip(paths, np.load(source / "ham10000.npz")["X"], strict=True):
        Image.fromarray(pixels).save(output / path)
    lesions = table[~table["test"]].drop_duplicates("lesion_id")
    validating = table["lesion_id"].isin(lesions.groupby("dx").sample(frac=0.2, random_state=0)["lesion_id"])
    names = {"dx": "diagnosis", "lesion_id": "lesion", "sex": "sex", "age": "age", "localization": "site"}
    manifest = table[list(names)].rename(columns=names)
    manifest.insert(0, "path", paths)
    manifest["split"] = np.select([table["test"], validating], ["test", "val"], "train")
    manifest.to_csv(output / "manifest.csv", index=False)
    plentiful = (manifest["diagnosis"] == "nv") & ~table["test"]
    every_fourth = manifest["lesion"].factorize(sort=True)[0] % 4 == 0
    manifest[~plentiful | every_fourth].to_csv(output / "thinned.csv", index=False)


def write_lung(source: Path, output: Path) -> None:
    """Each clip at its own length, without the padding of the array.

    The manifest leaves out viral pneumonia, whose four patients are too few for an interval.
    """
    data = dict(np.load(source / "lung.npz"))
    paths = [f"videos/{number:03}.mp4" for number in range(len(data["y"]))]
    (output / "videos").mkdir(parents=True, exist_ok=True)
    for path, frames, length in zip(paths, data["X"], data["frames"], strict=True):
        with av.open(str(output / path), "w") as container:
            stream = container.add_stream("libx264", rate=10, options={"crf": "10"})
            stream.height, stream.width = frames.shape[1:]
            for frame in frames[:length]:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="gray")))
            container.mux(stream.encode())
    columns = {"label": data["class_names"][data["y"]], "patient": data["patient"], "source": data["source"]}
    manifest = pd.DataFrame({"path": paths} | columns)
    manifest[manifest["label"] != "Viral pneumonia"].to_csv(output / "manifest.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    write_ham(arguments.source / "images", arguments.output / "ham")
    write_lung(arguments.source / "video", arguments.output / "lung")
