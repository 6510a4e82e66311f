"""Runs the benchmarks one after another. Leave the machine otherwise idle."""

import argparse
import subprocess
import sys
from pathlib import Path

BENCHMARKS = [
    "lesson",
    "samplers",
    "classrooms",
    "afterwards",
    "simulation",
    "half_lives",
    "effects",
    "people",
    "networks",
    "school",
    "ranks",
    "learned",
    "prediction",
    "chat",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"of {', '.join(BENCHMARKS)}")
    parser.add_argument("--device", default="cpu", help="where torchrem runs")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    failed = []
    for name in options.names or BENCHMARKS:
        print(f"# {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        if subprocess.run([sys.executable, script, "--device", options.device]).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
