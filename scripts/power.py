"""`torchrem power`, from a checkout."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchrem.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["power", *sys.argv[1:]]))
