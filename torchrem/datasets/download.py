"""Fetch the public data sets' files from pinned addresses, or find them in TORCHREM_DATA."""

from __future__ import annotations

import hashlib
import os
from functools import cache
from importlib.resources import files
from pathlib import Path

from torchrem.errors import DataError

HOST = "https://raw.githubusercontent.com"
WYSCOUT = "wyscout-soccer-match-event-dataset"
UBUNTU = "irc-disentanglement"
# For each repository: its owner, the commit and the folder.
PINS = {
    "Integrated_Network_Science": (
        "JeffreyAlanSmith",
        "9c29595af5f3a884430774f1d8ccb0f9b9e17cf5",
        "data",
    ),
    "goldfish": ("stocnet", "a53fa5390fa0cb879eda640441c53c0b06ba7391", "data"),
    "movienetdata": ("pj398", "a57fb68a33bab15c850eb9a4ab91b185af096746", "data-raw"),
    "remdata": ("TilburgNetworkGroup", "c541c3a4112b57b629fdcbdf779eea8e0d536c97", "data"),
    UBUNTU: ("jkkummerfeld", "82ed04f9627a45d0d6f2ec3c8683c88eb408a0d5", "data/train"),
    WYSCOUT: ("koenvo", "ebc4c54c1093c420a81ce442c69e4186fab33bb4", ""),
}


@cache
def checksums() -> dict[str, str]:
    """Return the SHA-256 of each "<repository>/<file>"."""
    lines = files("torchrem.datasets").joinpath("checksums.txt").read_text("utf-8").splitlines()
    return dict(line.split() for line in lines)


def address(repository: str, name: str) -> str:
    owner, commit, folder = PINS[repository]
    return "/".join(filter(None, (HOST, owner, repository, commit, folder, name)))


def fetch(repository: str, name: str) -> Path:
    """Return the path of a local copy of the file, after checking its checksum."""
    digest, url = checksums()[f"{repository}/{name}"], address(repository, name)
    if folder := os.environ.get("TORCHREM_DATA"):
        path = Path(folder).expanduser() / repository / name
        if not path.is_file():
            raise DataError(
                f"TORCHREM_DATA is set, but there is no {path}. Save {url} there, or unset "
                "TORCHREM_DATA to download it."
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise DataError(f"{path} is not the published file: its checksum differs. Get {url}.")
        return path

    import pooch

    try:
        cached = pooch.retrieve(
            url, f"sha256:{digest}", fname=name, path=pooch.os_cache("torchrem") / repository
        )
    except (OSError, ValueError) as error:
        fault = "its checksum differs" if type(error) is ValueError else type(error).__name__
        raise DataError(
            f"Could not download {url} ({fault}). Try again, or save it as "
            f"<folder>/{repository}/{name} and set TORCHREM_DATA to that folder."
        ) from error
    return Path(cached)
