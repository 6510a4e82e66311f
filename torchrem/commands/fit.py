"""Run `torchrem fit`, which goes from a config to a saved fit."""

import re
import sys
import warnings
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import torchrem
from torchrem.commands.advice import as_overrides
from torchrem.commands.config.building import build_model, build_prior, fit_options
from torchrem.commands.config.data import build_data
from torchrem.commands.config.settings import as_list, flag, flattened, plain, typed_overrides
from torchrem.commands.runs.effects import effects_text
from torchrem.commands.runs.folder import RunFolder
from torchrem.commands.runs.holdout import fitted_counts
from torchrem.commands.runs.locations import FIT, fit_file, saved_settings
from torchrem.commands.runs.results import PRODUCTS, RunOutputs, Stopwatch
from torchrem.commands.terminal import INTERRUPTED, processes, rank, reason, say, warn
from torchrem.data.packing import fingerprint
from torchrem.data.problems import count
from torchrem.errors import TorchremError, TorchremWarning, listing, positive_number, whole_number
from torchrem.fit import Fit
from torchrem.inference.methods.registry import MARKOV_CHAINS
from torchrem.inference.runtime.distributed import join
from torchrem.inference.runtime.shard import Shard
from torchrem.model import Model, specification_of
from torchrem.progress import is_shown
from torchrem.reporting.tensorboard import Board, Monitor, RunningRecall
from torchrem.signals import postponing
from torchrem.statistics.base import is_learned
from torchrem.storage.checkpoint import discard
from torchrem.training.uncertainty import obstacle

_LONGEST_PATH = 4096


def run(cfg: DictConfig) -> int:
    """Fit, save, and then describe. Under torchrun only the first process has the folder."""
    with ExitStack() as stack:
        with join(processes() > 1) as shard:
            with shard.together():
                folder = None if rank() else stack.enter_context(RunFolder(cfg, (FIT, *PRODUCTS)))
                job = _Job(cfg)
                fit = job.finished_fit(folder) if folder else None
                if folder and folder.overwrite:
                    discard(folder.checkpoint)
            checkpoint = _from_first(shard, str(folder.checkpoint) if folder and not fit else "")
        if folder is None:
            if checkpoint:
                job.fit(Path(checkpoint), [])
            return 0
        if fit is not None and all((folder.path / name).is_file() for name in PRODUCTS):
            say(f"The run in {folder.path} has finished already.")
            return 0
        board = stack.enter_context(Board(folder.tensorboard))
        if fit is None:
            fit = job.watched_fit(folder, board)
            saved = _save(fit, folder)
        else:
            saved = True
        stopped = bool(fit.diagnostics.get("interrupted"))
        if saved and not stopped:
            with suppress(OSError):
                discard(checkpoint or folder.checkpoint)
        if saved or not (folder.path / FIT).exists():
            RunOutputs(fit, job.data, job.after, job.at, job.truth, job.clock).write(folder, board)
        else:  # the earlier fit keeps the files that describe it
            say(effects_text(fit, job.truth))
        if not saved:
            again = "resume=true" if folder.has_checkpoint() else "overwrite=true"
            raise TorchremError(f"The fit is not saved. Free some space, and repeat with {again}.")
        say(f"\nThe run is in {folder.path}")
        if stopped:
            _how_to_resume(Path(checkpoint).parent)
        return INTERRUPTED if stopped else 0


class _Job:
    """Hold a config's data and model, checked as far as possible before the long work."""

    def __init__(self, cfg: DictConfig) -> None:
        self.cfg, self.clock = cfg, Stopwatch()
        self.at = [whole_number("recall_at", z) for z in as_list(cfg.recall_at)]
        self.options: dict[str, Any] = fit_options(cfg) | {"resume": flag(cfg, "resume")}
        if cfg.checkpoint_seconds != 0:
            positive_number("checkpoint_seconds", cfg.checkpoint_seconds)
        with self.clock.timing("data"):
            self.data, self.truth = build_data(cfg)
            self.after = fitted_counts(self.data, cfg.holdout)
            self.fitted = self.data.head(self.after) if self.after else self.data
            self.model = self._model()
            self.bound = specification_of(self.model).bind(self.fitted)
        statistics = (s for network in self.bound.networks for s in network.statistics)
        self.learning = any(map(is_learned, statistics))
        method = self.options.get("method", "mcmc")
        if (
            self.learning
            and method in MARKOV_CHAINS
            and (cause := obstacle(self.bound, method, processes())) is not None
        ):
            raise TorchremError(
                f"A sampler cannot train learned terms{cause}, so this takes two steps. Train them "
                "with inference=svi out=runs/trained. Then sample the effects, given the trained "
                "terms, with freeze=runs/trained in place of the model."
            )

    def _model(self) -> Model:
        if self.cfg.freeze is None:
            return build_model(self.cfg, self.data, self.truth)
        prior = build_prior(plain(self.cfg.prior))
        function = prior if callable(prior) else None  # a saved fit holds no code
        fixed = r"\+*model[.=]" if function else r"\+*(model|prior)[.=]"
        if any(re.match(fixed, item) for item in typed_overrides()):
            raise TorchremError("freeze= takes that run's model and prior. Leave them out here.")
        return torchrem.load(fit_file("freeze", self.cfg.freeze), function).freeze()

    def fit(self, checkpoint: Path, callbacks: list[Any]) -> Any:
        return self.model.fit(
            self.fitted,
            checkpoint=checkpoint,
            checkpoint_seconds=self.cfg.checkpoint_seconds,
            distributed=processes() > 1,
            callbacks=callbacks,
            progress=is_shown(),
            **self.options,
        )

    def watched_fit(self, folder: RunFolder, board: Board) -> Fit:
        """Fit the model with a progress bar, and log its course to TensorBoard."""
        self._introduce(folder)
        recall = RunningRecall(self.bound, self.data, self.at, self.after)
        # These networks are not the ones being trained. Training reports its own held-out recall.
        monitor = Monitor(board, self.bound, None if self.learning else recall)
        try:
            with self.clock.timing("fit"), warnings.catch_warnings():
                # The fit's own warnings, which it lays at this module's door, follow the effects.
                warnings.filterwarnings("ignore", category=TorchremWarning, module=__name__)
                fit: Fit = self.fit(folder.checkpoint, [monitor])
        except KeyboardInterrupt:
            if folder.has_checkpoint():
                _how_to_resume(folder.path)
            raise
        except TorchremError:
            if not folder.resume and processes() == 1:
                discard(folder.checkpoint)  # the corrected command could not resume from it
            raise
        finally:
            with suppress(OSError):
                folder.checkpoint.rmdir()
        summarising = self.clock.seconds["fit"] - fit.diagnostics["seconds"]
        self.clock.move(summarising, "fit", "evaluation")
        self.clock.move(monitor.seconds, "fit", "logging")
        return fit

    def finished_fit(self, folder: RunFolder) -> Fit | None:
        """Return the saved fit of a run that is asked to resume, if it has finished."""
        if not folder.resume or folder.has_checkpoint() or not (folder.path / FIT).is_file():
            return None
        then, now = saved_settings(folder.path) or {}, flattened(self.cfg)
        changed = [key for key in then | now if then.get(key) != now.get(key)]
        fit = None if changed else torchrem.load(folder.path / FIT)
        if fit is None or fingerprint(fit.data) != fingerprint(self.fitted):
            what = f"settings ({listing(changed)})" if changed else "data"
            raise TorchremError(
                f"The run in {folder.path} has other {what}, so it cannot be resumed. Choose "
                "another out=, or overwrite=true in place of resume=true."
            )
        return None if fit.diagnostics.get("interrupted") else fit

    def _introduce(self, folder: RunFolder) -> None:
        data = self.data
        held = data.n_events - self.fitted.n_events
        kind = "Simulated data" if self.truth else "Data"
        unit = f", time in {data.time_unit}" if data.time_unit else ""
        tail = f", of which {held:,} are held out" if held else ""
        say(f"{kind}: {count(len(data), 'sequence')}{unit}, {data.n_events:,} events{tail}")
        for note in map(as_overrides, data.notes):
            say(f"  {note}")
        settled, terms = self.bound.specification, len(self.bound.layout.terms)
        say(
            f"Model: {count(terms, 'term')}, {settled.likelihood} likelihood, "
            f"pooling {settled.pooling}, by {self.options.get('method', 'mcmc')}"
        )
        if folder.resume:
            found = folder.has_checkpoint()
            say("Resuming from the checkpoint." if found else "There is no checkpoint: starting.")


def _from_first(shard: Shard, text: str) -> str:
    """Send the first process's text to every process. The others must pass an empty string."""
    if shard.size == 1:
        return text
    codes = [ord(character) for character in text.ljust(_LONGEST_PATH, "\0")]
    return "".join(chr(int(code)) for code in shard.largest(*codes)).rstrip("\0")


def _save(fit: Fit, folder: RunFolder) -> bool:
    """Save the fit, and tell whether that succeeded.

    If the run's folder cannot take it, the run moves to the first other place that can.
    """
    asked, first = folder.path, None
    with postponing(lambda: None):  # a second Ctrl-C must not cost what the first one kept
        for place in chain([folder.path], folder.elsewhere()):
            try:
                fit.save(place / FIT)
            except OSError as error:
                first = first or error
                continue
            folder.adopt(FIT)
            if first:
                warn(f"{FIT} cannot be written in {asked}. {reason(first)} It is in {place}.")
            return True
    assert first is not None
    warn(f"{FIT} cannot be written in {asked}, nor anywhere else. {reason(first)}")
    return False


def _how_to_resume(path: Path) -> None:
    say(f"To go on, repeat the command with resume=true out={path}", sys.stderr)
