"""Write a saved fit's tables, scores, report and last logs. No failure here may be fatal."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from torchrem.commands.advice import as_overrides
from torchrem.commands.config.settings import flattened
from torchrem.commands.runs.effects import effects_text, order_text
from torchrem.commands.runs.folder import RunFolder
from torchrem.commands.terminal import say
from torchrem.data.events import EventData
from torchrem.errors import ModelError, warn
from torchrem.fit import Fit, results_of
from torchrem.reporting.tensorboard import Board
from torchrem.simulation.scenarios import Scenario

SUMMARY, METRICS, REPORT = PRODUCTS = ("summary.csv", "metrics.json", "report.html")


class Stopwatch:
    """Record the seconds spent in each stage of a run."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("data", "fit", "logging", "evaluation", "report"), 0.0)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Count the block's time towards a stage."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] += time.perf_counter() - began

    def move(self, seconds: float, source: str, target: str) -> None:
        """Count time that passed within one stage towards another."""
        self.seconds[source] -= seconds
        self.seconds[target] += seconds


@dataclass(frozen=True)
class RunOutputs:
    """Write and print the outputs that describe a fit.

    `data` are the whole data. If events were held out, `after` says how many of each sequence were
    fitted. `at` lists the cutoffs of the recall.
    """

    fit: Fit
    data: EventData
    after: Mapping[str, int]
    at: Sequence[int]
    truth: Scenario | None
    clock: Stopwatch

    def write(self, folder: RunFolder, board: Board) -> None:
        """Write the run's other files, and print its effects and recall."""
        fit, metrics = self.fit, self._description()
        final: dict[str, float] = {}
        with self.clock.timing("evaluation"):
            with folder.optional("The summary", SUMMARY):
                folder.write_csv(SUMMARY, fit.summary())
            with folder.optional("The table of effects"):
                say(f"\n{effects_text(fit, self.truth)}\n")
                final |= fit.criteria()
                metrics |= final | self._convergence()
                say(", ".join(f"{name} {value:,.1f}" for name, value in final.items()))
            with folder.optional("The order test"):
                metrics |= self._order_test()
            with folder.optional("Recall"):
                metrics |= self._scores()
                final |= {f"recall_at_{z}": share for z, share in metrics["recall"].items()}
                final["log_score"] = metrics["log_score"]
        try:
            with self.clock.timing("logging"):
                board.hyperparameters(flattened(folder.cfg) | {"model.formula": fit.formula}, final)
            figures: dict[str, Figure] = {}
            with self.clock.timing("report"), folder.optional("The report", REPORT):
                self._report(folder, figures)
            with self.clock.timing("logging"):
                board.figures(figures)
        finally:
            metrics |= {"problems": folder.problems, "seconds": self.clock.seconds}
            with folder.optional("The file of metrics", METRICS):
                folder.write_json(METRICS, metrics)

    def _description(self) -> dict[str, Any]:
        fit = self.fit
        return {
            "formula": fit.formula,
            "likelihood": fit.likelihood,
            "pooling": fit.pooling,
            "method": fit.settings["method"],
            "priors": fit.priors().to_dict("records"),
            "sequences": len(fit.data),
            "events": fit.data.n_events,
            "time_unit": fit.data.time_unit,
            "held_out": bool(self.after),
            "diagnostics": fit.diagnostics,
            "notes": self.data.notes,
        }

    def _convergence(self) -> dict[str, Any]:
        summary, cautions = self.fit.summary(), self.fit.warnings
        warn(*cautions)
        extremes = {"min_ess_bulk": summary.ess_bulk.min(), "max_r_hat": summary.r_hat.max()}
        return {**extremes, "warnings": cautions}

    def _order_test(self) -> dict[str, Any]:
        try:
            tested, events = results_of(self.fit).short_order_test
        except ModelError:  # The report gives the reason.
            return {}
        if not tested.empty:
            say(f"\n{order_text(tested, events)}\n")
        return {"order_test": tested.drop(columns="p_value").to_dict("records")}

    def _scores(self) -> dict[str, Any]:
        results, after = results_of(self.fit), self.after
        where = "held out" if after else "in sample"
        if results.bound.controls and not after and (cost := results.ranking_cost(self.data)) > 1:
            after = {s.label: int(len(s) * (1 - 1 / cost)) for s in self.data}
            where = "in sample, at the end only"
        scores = results.scores(self.data if self.after else None, after)
        recall = {z: float(scores.hits(z).mean()) for z in self.at}
        events, log_score = len(scores.position), float(scores.log_likelihood.mean())
        shares = [f"{share:.1%} at {z}" for z, share in recall.items()]
        where += ", among the sender's receivers" * results.bound.networks[-1].factor.large
        say(f"Recall, {where} ({events:,} events): {', '.join(shares)}; log score {log_score:.3f}")
        return {"recall": recall, "log_score": log_score, "scored_events": events}

    def _report(self, folder: RunFolder, figures: dict[str, Figure]) -> None:
        """Draw into `figures` and write the report. TensorBoard gets them even if that fails."""
        from torchrem.reporting.figures.gallery import all_figures
        from torchrem.reporting.report import write_report

        data = self.data if self.after else None
        with folder.optional("Every figure"):
            figures |= all_figures(self.fit, data, self.after or 0)
        with folder.file(REPORT) as path:
            write_report(self.fit, path, data, self.after or 0, figures, reword=as_overrides)
