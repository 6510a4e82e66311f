"""Carry out one command, alone or as a job of a sweep."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchrem.commands.advice import advise_for
from torchrem.commands.config.composing import Composer
from torchrem.commands.config.imports import import_all
from torchrem.commands.config.settings import escaped, settle, typed_overrides
from torchrem.commands.terminal import INTERRUPTED, exit_status, plain_warnings, rank, say
from torchrem.progress import chosen_by_variable, showing
from torchrem.signals import in_submitit_job


def run_once(configs: Composer, overrides: list[str]) -> int:
    """Compose the config, run the command, and return its exit status."""
    cfg = configs.compose(overrides)
    HydraConfig.instance().set_config(cfg)
    return _run(configs.command, settle(cfg))


def run_job(command: str, cfg: DictConfig) -> int:
    """Run one job of a sweep, perhaps in another process, and return its exit status.

    A mistake in this job does not stop the others, but Ctrl-C does.
    """
    hydra = HydraConfig.get()
    folder = Path(hydra.sweep.dir) / str(hydra.sweep.subdir)
    say(f"\nJob {hydra.job.num}: {' '.join(typed_overrides())}")
    mark = folder / f".requeued-{hydra.job.id}"
    requeued = in_submitit_job() and mark.exists()
    if requeued:
        mark.unlink()

    def job() -> int:
        cfg.out = escaped(str(folder))
        if requeued and "resume" in cfg:
            cfg.resume, cfg.overwrite = True, False
        return _run(command, settle(cfg))

    try:
        status = exit_status(job)
    except SystemExit:  # how submitit leaves a job that it has put back in the queue
        if in_submitit_job() and folder.is_dir():
            mark.touch()
        raise
    with suppress(OSError):
        folder.rmdir()  # Hydra made it, and it is empty after a mistake
    if status == INTERRUPTED:
        raise KeyboardInterrupt  # Ctrl-C is meant for the sweep, not for one job
    return status


def _run(command: str, cfg: DictConfig) -> int:
    advise_for(cfg)
    with plain_warnings(), showing(not rank() and chosen_by_variable(True)):
        import_all(cfg.get("imports"))
        return import_module(f"torchrem.commands.{command}").run(cfg) or 0
