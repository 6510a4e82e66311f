"""Puts the public data sets' files in a folder that TORCHREM_DATA can name."""

import argparse
import shutil
from pathlib import Path

from torchrem.datasets.download import WYSCOUT, checksums, fetch
from torchrem.errors import TorchremError

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--football", action="store_true", help="with its files too, of 1 GB")
    arguments = parser.parse_args()
    folder = arguments.folder
    for name in checksums():
        if name.startswith(WYSCOUT) and not arguments.football:
            continue
        try:
            source = fetch(*name.split("/", 1))
        except TorchremError as error:
            parser.exit(2, f"{error}\n")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if source.resolve() != (folder / name).resolve():
            shutil.copyfile(source, folder / name)
