"""Run `torchrem check`, which says how the tables were understood or all that is wrong."""

from dataclasses import replace

from omegaconf import DictConfig

from torchrem.commands.advice import as_overrides
from torchrem.commands.config.data import build_data, data_source
from torchrem.commands.terminal import say, warn
from torchrem.data.check import check_events
from torchrem.data.description import describe, describe_gaps
from torchrem.data.problems import count
from torchrem.data.read import read_events
from torchrem.errors import DataError


def run(cfg: DictConfig) -> None:
    """Describe the data, or raise an error that lists their problems. Write no file."""
    source, options = data_source(cfg)
    if source is not read_events:
        data, gaps = build_data(cfg)[0], ""
    elif (checked := check_events(**options)).data is not None:
        data, gaps = checked.data, describe_gaps(checked.data, checked.write_time)
        for warning in checked.warnings:
            warn(warning)
    else:
        for note in checked.notes:
            say(as_overrides(note))
        problems = "".join(f"\n- {problem}" for problem in checked.problems)
        raise DataError(f"The tables have {count(len(checked.problems), 'problem')}:{problems}")
    data = replace(data, notes=tuple(map(as_overrides, data.notes)))
    say("\n\n".join(filter(None, [describe(data), gaps, "No problems were found."])))
