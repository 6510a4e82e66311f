"""Run the command line as `python -m torchrem`."""

import sys

from torchrem.commands.main import main

if __name__ == "__main__":
    sys.exit(main())
