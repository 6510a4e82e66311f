"""Log a fit to TensorBoard, while it runs and when it is done."""

from __future__ import annotations

import io
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Self

import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

from torchrem.data.events import EventData
from torchrem.errors import warn
from torchrem.evaluation.prediction.scores import Scorer
from torchrem.inference.run import Progress, Snapshot
from torchrem.priors.sites import MEAN, RANDOM_SD, SD
from torchrem.specification import BoundModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS = 100  # of a curve, at most about this many for each stage of a fit
SHARE = 0.03  # of the time that recall and histograms may take, beyond a few fixed points
MOST_HISTOGRAMS = 50  # for each of μ and σ
# Scoring a sequence takes about a row for each pair, and one for each actor at each event.
WATCHED_ROWS, MOST_ROWS = 40_000, 1_000_000


class Board:
    """Write an event file in `folder`, made at the first entry. A failure warns and never raises.

    Torch's SummaryWriter writes from a thread, whose failure on a full disk cannot be caught.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._file: BinaryIO | None = None
        self._broken = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()

    def scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        """Add a point to each of these curves."""
        with self._guarded():
            entries = [Summary.Value(tag=tag, simple_value=v) for tag, v in values.items()]
            self._write(step, summary=Summary(value=entries))

    def histograms(self, values: Mapping[str, Tensor], step: int = 0) -> None:
        """Log the distribution of each tensor's finite values."""
        with self._guarded():
            finite = {tag: value[value.isfinite()].numpy() for tag, value in values.items()}
            made = [summary.histogram(tag, v, 20) for tag, v in finite.items() if len(v)]
            if made:
                self._write(step, summary=Summary(value=[one.value[0] for one in made]))

    def figures(self, figures: Mapping[str, Figure], step: int = 0) -> None:
        """Log each figure as an image, under `figures/`."""
        for name, figure in figures.items():
            with self._guarded():
                png = io.BytesIO()
                figure.savefig(png, format="png", dpi=80)
                width, height = (int.from_bytes(png.getvalue()[at : at + 4]) for at in (16, 20))
                image = Summary.Image(
                    height=height, width=width, colorspace=4, encoded_image_string=png.getvalue()
                )
                entry = Summary.Value(tag=f"figures/{name}", image=image)
                self._write(step, summary=Summary(value=[entry]))

    def hyperparameters(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Write the run's row in the HParams table, and its metrics as scalars under `final/`."""
        final = {f"final/{name}": value for name, value in metrics.items()}
        with self._guarded():
            simple = {
                name: value if isinstance(value, int | float | str) else str(value)
                for name, value in settings.items()
                if value is not None
            }
            # TensorBoard takes its columns from the first run that declares any. Without that
            # first part, it collects those of all runs.
            for part in summary.hparams(simple, final)[1:]:
                self._write(0, summary=part)
        self.scalars(final)

    def restart(self, step: int) -> None:
        """Make TensorBoard drop what a killed run logged from this step on."""
        with self._guarded():
            self._write(step, session_log=SessionLog(status=SessionLog.START))

    def _write(self, step: int, **content: Any) -> None:
        if self._broken:
            return
        if self._file is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}.torchrem"
            self._file = (self.folder / name).open("xb")
            self._write(0, file_version="brain.Event:2")
        event = Event(wall_time=time.time(), step=step, **content)
        RecordWriter(self._file).write(event.SerializeToString())
        self._file.flush()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # After half a record, TensorBoard could read no later one.
            self._broken |= isinstance(error, OSError)
            warn(f"TensorBoard's log is incomplete: {error}")


class RunningRecall:
    """Compute recall under a running fit's effects, on a few sequences from across the data.

    `data` are the whole sequences, and `after` says how many events of each were fitted.
    """

    def __init__(
        self, bound: BoundModel, data: EventData, at: Sequence[int], after: Mapping[str, int]
    ) -> None:
        self.bound, self.data, self.at, self.after = bound, data, at, after
        self._scorer: Scorer | None = None
        self._watched: list[int] = []

    def __call__(self, snapshot: Snapshot) -> dict[str, float]:
        """Return recall by TensorBoard's tags, or {} if no sequence is small enough to watch."""
        self._scorer = self._scorer or self._prepare()
        if self._scorer is None:
            return {}
        if snapshot.looked_up is not None:
            lookups = self.bound.layout.lookups.values()
            tables = snapshot.looked_up.double().split([len(one.keys) for one in lookups])
            for lookup, table in zip(lookups, tables, strict=True):
                lookup.values = table[:, None]
        scores = self._scorer.scores(snapshot.beta[self._watched].double())
        scores = scores.where(scores.position >= self._first[scores.sequence])
        return {f"recall/at_{z}": float(scores.hits(z).mean()) for z in self.at}

    def _prepare(self) -> Scorer | None:
        candidates = {}
        for row, sequence in enumerate(self.data):
            first = max(self.after.get(sequence.label, 0), sequence.history)
            short, actors = sequence.head(first + 500), len(sequence.actors)
            scores = bool((self.data.scored(short) >= first).any())
            if scores and (cost := actors * (actors + len(short))) <= MOST_ROWS:
                candidates[row] = short, first, cost
        if not candidates:
            return None
        stride = math.ceil(sum(cost for *_, cost in candidates.values()) / WATCHED_ROWS)
        self._watched = list(candidates)[::stride]
        sequences, firsts, _ = zip(*(candidates[row] for row in self._watched), strict=True)
        self._first = torch.tensor(firsts, device="cpu")
        limit = self.bound.specification.max_memory_gb
        watched = replace(self.data, sequences=sequences)
        return Scorer(self.bound.networks, watched, limit, keep=True)


class Monitor:
    """Log deviance, the method's health, recall, and histograms of μ and σ, as a fit's callback.

    Attributes:
        seconds: the time that it has taken.
        step: the iterations so far, over all stages of the fit.
    """

    def __init__(self, board: Board, bound: BoundModel, recall: RunningRecall | None) -> None:
        self.board, self._recall = board, recall
        layout = bound.layout
        self._labels = {"mu": layout.labels(layout.with_mu), "sigma": layout.scale_labels}
        if layout.function is not None:
            self._labels = {MEAN: layout.terms, SD: layout.terms}
        self._labels[RANDOM_SD] = list(layout.lookups)
        self.seconds, self.step = 0.0, 0
        self._began = time.perf_counter()
        self._done, self._quarter, self._costly, self._failed = 0, -1, 0.0, False

    def __call__(self, progress: Progress) -> None:
        done, total, first = progress.done, progress.total, not self.step
        self.step += done - self._done if done >= self._done else done
        stride, before, self._done = max(1, (total or done) // POINTS), self._done, done
        if self._failed or not (first or done // stride != before // stride or done == total):
            return
        began = time.perf_counter()
        try:
            if first:
                self.board.restart(self.step)
            self._log(progress)
        except Exception as error:
            self._failed = True
            warn(f"TensorBoard's log is incomplete: {error}")
        self.seconds += time.perf_counter() - began

    def _log(self, progress: Progress) -> None:
        quarter = 4 * progress.done // progress.total if progress.total else min(progress.done, 3)
        fixed, self._quarter = quarter != self._quarter, quarter
        allowed = SHARE * (time.perf_counter() - self._began)
        # A look at a sampler is a small copy, but one at training is a pass over the data.
        if progress.phase == "learning" and not fixed and self.seconds > 4 * allowed:
            return
        snapshot = progress.look()
        health = {_tag(name): value for name, value in snapshot.health.items()}
        self.board.scalars({"deviance": snapshot.deviance, **health}, self.step)
        if not fixed and self._costly > allowed:
            return
        began = time.perf_counter()
        self.board.histograms(dict(self._population(snapshot)), self.step)
        try:
            if self._recall is not None and (recall := self._recall(snapshot)):
                self.board.scalars(recall, self.step)
            else:
                self._recall = None
        except Exception as error:
            self._recall = None
            warn(f"TensorBoard gets no recall during this fit: {error}")
        self._costly += time.perf_counter() - began

    def _population(self, snapshot: Snapshot) -> Iterable[tuple[str, Tensor]]:
        for name, labels in self._labels.items():
            if name in snapshot.population:
                columns = snapshot.population[name].flatten(1).T[:MOST_HISTOGRAMS]
                yield from zip((f"{name}/{label}" for label in labels), columns, strict=False)


def _tag(name: str) -> str:
    """Return the TensorBoard tag for one of the diagnostics that a method reports."""
    cutoff = name.removeprefix("heldout_recall_")
    return f"health/{name}" if cutoff == name else f"recall/{cutoff}"
