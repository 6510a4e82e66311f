"""Run `torchrem <command> [overrides]`. Nothing here loads torch, so that help is quick."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

from torchrem import __version__
from torchrem.commands.terminal import exit_status, processes
from torchrem.errors import TorchremError, suggest

# Each has its primary config in conf/, and a module here with `run(cfg)`.
COMMANDS = {
    "fit": "fit a model, and write a run's folder",
    "check": "say what was understood of the tables, and list their problems",
    "simulate": "write simulated tables, from a scenario or a fit",
    "predict": "list the likeliest next events",
    "answer": "make one of a fit's tables, such as its evidence or an outcome's regression",
    "power": "find how often simulated studies of each size show an effect",
    "compare": "put the criteria of several runs side by side",
    "study": "repeat one of the paper's analyses",
}
EXAMPLES = """examples:
  torchrem fit
  torchrem fit data=films model=conversation inference=nuts
  torchrem check data.events=talk.csv data.actors=people.csv
  torchrem fit data=files data.events=talk.csv 'model.formula="pshifts()"' out=runs/talk
  torchrem fit -m data=films prior=default,student_t out=runs/priors
  torchrem compare runs/priors
  torchrem predict fit=runs/talk
  torchrem answer fit=runs/talk table=marginal_effects
  torchrem power 'mu.pshift(AB-BA)=0.2' sigma=0.2 sequences=[10,40] actors=6 events=100

`torchrem <command> --help` lists a command's config groups and keys."""


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise TorchremError(f"{message}. Settings are written key=value; see `{self.prog} --help`.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. The status is 0, 2 after a mistake, 130 on Ctrl-C or 143 on SIGTERM."""
    return exit_status(partial(_dispatch, list(sys.argv[1:] if arguments is None else arguments)))


def _dispatch(arguments: list[str]) -> int:
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        listed = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
        print(f"usage: torchrem <command> [key=value ...]\n\ncommands:\n{listed}\n\n{EXAMPLES}")
        return 0
    command = arguments[0]
    if command == "--version":
        print(f"torchrem {__version__}")
        return 0
    if command not in COMMANDS:
        raise TorchremError(f"There is no command {command!r}. {suggest(command, COMMANDS)}")
    if processes() > 1 and command != "fit":
        raise TorchremError(f"torchrun shares out one fit. Start {command} without it.")
    parser = _parser(command)
    options = parser.parse_intermixed_args(arguments[1:])

    from torchrem.commands.config.composing import composer
    from torchrem.commands.config.overrides import prepare
    from torchrem.commands.jobs import run_once
    from torchrem.commands.sweep import run_sweep

    overrides = prepare(command, options.overrides)
    with composer(command, options.config_dir, options.config_name) as configs:
        if options.help:
            print(parser.format_help(), configs.manual(overrides), sep="\n")
        elif options.cfg:
            print(configs.show(overrides, options.cfg, options.resolve), end="")
        elif options.multirun or configs.asks_for_sweep(overrides, options.config_dir):
            return run_sweep(configs, overrides)
        else:
            return run_once(configs, overrides)
    return 0


def _parser(command: str) -> argparse.ArgumentParser:
    purpose = f"{COMMANDS[command].capitalize()}."
    parser = _CommandParser(f"torchrem {command}", description=purpose, add_help=False)
    add = parser.add_argument
    what = "folders of runs or sweeps, and " * (command == "compare")
    add("overrides", nargs="*", metavar="key=value", help=f"{what}changes to the config below")
    add("-h", "--help", action="store_true", help="show this page")
    add("-m", "--multirun", action="store_true", help="run each combination of key=a,b")
    add("--config-dir", "-cd", metavar="FOLDER", help="a folder of your own configs")
    add("--config-name", "-cn", metavar="NAME", help=f"a config in place of {command}.yaml")
    add("--cfg", "-c", choices=["job", "hydra", "all"], help="print the config and stop")
    add("--resolve", action="store_true", help="with --cfg, fill in interpolations")
    return parser
