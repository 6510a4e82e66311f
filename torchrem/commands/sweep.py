"""Run a sweep (`-m`) through Hydra's sweeper and launchers, with a folder for each job."""

import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from torchrem.commands.config.composing import Composer
from torchrem.commands.config.overrides import quoted
from torchrem.commands.config.settings import escaped, flag
from torchrem.commands.jobs import run_job
from torchrem.commands.runs.locations import (
    MANIFEST,
    SWEEP,
    as_path,
    listed_files,
    make_folder,
    remove_files,
    unused,
)
from torchrem.commands.terminal import MISTAKE, processes, say
from torchrem.data.files.atomic import atomic_write
from torchrem.errors import TorchremError
from torchrem.signals import TERMINATED


def run_sweep(configs: Composer, overrides: list[str]) -> int:
    """Run every combination. The status is the worst of the jobs'."""
    if processes() > 1:
        raise TorchremError("torchrun shares out one fit. For a sweep, use hydra/launcher=...")
    cfg = configs.compose(overrides, sweep=True)
    with configs.explaining(overrides):
        folder = _folder(cfg, overrides)
    earlier = {path.parents[1] for path in folder.glob(f"*/**/{MANIFEST}")}
    before = (folder / SWEEP).read_bytes() if (folder / SWEEP).is_file() else None
    if before is not None and not (flag(cfg, "overwrite") or flag(cfg, "resume")):
        resume = "resume=true to finish it, " * ("resume" in cfg)
        raise TorchremError(
            f"{folder} already holds a sweep. Add {resume}overwrite=true to replace it, "
            "or choose another out=."
        )
    overrides = [item for item in overrides if not item.startswith("hydra.sweep.dir=")]
    overrides.append(f"hydra.sweep.dir={quoted(escaped(str(folder)))}")
    jobs: list[Any] = []
    with make_folder(folder):
        try:
            with configs.explaining(overrides):
                task = partial(run_job, configs.command)
                batches = configs.hydra.multirun(configs.name, task, overrides)
            jobs = [job for batch in batches for job in batch]
        except TorchremError:
            _put_back(folder / SWEEP, before)
            raise
        except Exception as error:
            if not type(error).__module__.startswith("submitit"):
                raise
            raise TorchremError(
                f"A job ended early, as at its time limit; its log is in {folder / '.submitit'}. "
                f"To go on, repeat the command with resume=true out={folder}, and if need be a "
                "higher hydra.launcher.timeout_min."
            ) from error
        failed = [job for job in jobs if job.return_value]
        if all(job.return_value == MISTAKE for job in jobs):
            _put_back(folder / SWEEP, before)
    places = [Path(job.hydra_cfg.hydra.runtime.output_dir).resolve() for job in jobs]
    if before is not None and flag(cfg, "overwrite") and not failed:
        _remove_other_jobs(earlier, places, folder)
    say(f"\n{len(jobs) - len(failed)} of {len(jobs)} jobs finished, in {folder}")
    for job in failed:
        say(f"Job {job.hydra_cfg.hydra.job.num} failed: {' '.join(job.overrides)}", sys.stderr)
    if any(job.return_value == TERMINATED for job in failed):
        say(f"To go on, repeat the command with resume=true out={folder}", sys.stderr)
    return max((job.return_value for job in jobs), default=0)


def _folder(cfg: DictConfig, overrides: list[str]) -> Path:
    parsed = OverridesParser.create().parse_overrides(overrides)
    swept = {override.key_or_group for override in parsed if override.is_sweep_override()}
    raw: Any = OmegaConf.to_container(cfg)
    if "out" in swept or (OmegaConf.is_interpolation(cfg, "out") and "${now:" not in raw["out"]):
        raise TorchremError(
            "With -m, out is one folder that holds the jobs' folders. To name those, add "
            "'hydra.sweep.subdir=seed${seed}' or the like."
        )
    if cfg.out is not None:
        return as_path("out", cfg.out)
    folder = as_path("hydra.sweep.dir", cfg.hydra.sweep.dir)
    if any(override.key_or_group == "hydra.sweep.dir" for override in parsed):
        return folder
    if flag(cfg, "resume"):
        raise TorchremError("To resume a sweep, name its folder with out=.")
    return unused(folder)


def _put_back(path: Path, content: bytes | None) -> None:
    """Restore a file's earlier content, or delete the file if it had none.

    Hydra describes a sweep before any job has run. One that came to nothing must leave no trace.
    """
    with suppress(OSError):
        if content is None:
            path.unlink()
        else:
            with atomic_write(path) as temporary:
                temporary.write_bytes(content)


def _remove_other_jobs(earlier: set[Path], current: list[Path], sweep: Path) -> None:
    """Delete the numbered jobs of an earlier sweep that this one did not replace.

    A longer sweep's last jobs would otherwise be compared as if they were this one's.
    """
    for folder in earlier:
        if folder.resolve() not in current and folder.parent == sweep and folder.name.isdigit():
            remove_files(folder, {*listed_files(folder), MANIFEST})
            with suppress(OSError):
                os.rmdir(folder)
