"""Write a fit as one HTML page that needs no network."""

import base64
import io
import os
from collections.abc import Callable, Iterable
from importlib.resources import files
from pathlib import Path

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure
from pandas import DataFrame

from torchrem import __version__
from torchrem.data.events import EventData
from torchrem.data.files.atomic import atomic_write
from torchrem.errors import ModelError
from torchrem.fit import Fit, results_of
from torchrem.fitting.results import After
from torchrem.reporting import tables
from torchrem.reporting.answers import as_text, evidence_rows, findings
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.answers import figure_of
from torchrem.reporting.figures.gallery import NAMES, figures_or_reasons


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    data: EventData | None = None,
    after: After = 0,
    *,
    answers: Iterable[DataFrame] = (),
) -> Path:
    """Write the fit's warnings, effects and figures to one HTML file, and return its path.

    Args:
        path: of the HTML file.
        data: whole sequences, for the recall of events that were held out.
        after: how many events of each were fitted.
        answers: further tables to show with their figures: those of `Fit.outcome`, `Fit.what_if`
            and `power`, of a contrast's evidence, or of marginal effects by a covariate.

    Examples:
        >>> plots.report(fit, "report.html").name
        'report.html'
    """
    return write_report(fit, path, data, after, answers=answers)


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    data: EventData | None = None,
    after: After = 0,
    figures: dict[str, Figure] | None = None,
    answers: Iterable[DataFrame] = (),
    reword: Callable[[str], str] = str,
) -> Path:
    """Write the same page as `report`, reusing any `figures` that `all_figures` has drawn.

    `reword` is applied to the warnings and notes, as a command gives advice in its own form.
    """
    if not isinstance(path, str | os.PathLike) or Path(path).is_dir():
        raise ModelError(f"The report needs a file's path, such as 'report.html', not {path!r}.")
    asked = [answers] if isinstance(answers, DataFrame) else answers
    further = [{"image": _image(figure_of(x)), **as_text(x)} for x in asked]
    drawn = figures_or_reasons(fit, data, after, figures)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("torchrem.reporting").joinpath("report.html").read_text(encoding="utf-8")
    layout = results_of(fit).bound.layout
    page = environment.from_string(template).render(
        version=__version__,
        warnings=list(map(reword, fit.warnings)),
        notes=list(map(reword, dict.fromkeys([*fit.data.notes, *(data.notes if data else ())]))),
        facts=tables.facts(fit),
        pooling=fit.pooling,
        function=layout.function and layout.function.name,
        several=len(fit.data) > 1,
        candidates=results_of(fit).bound.likelihood.rivals.noun,
        point=results_of(fit).estimate.sd is not None,
        shifts=tables.shifts(fit),
        counts=tables.counts(fit),
        covariates=layout.covariates,
        random=bool(layout.random or layout.lookups),
        order=tables.order_test(fit),
        changes=tables.change_rows(fit) if isinstance(drawn["changes"], Figure) else [],
        findings=findings(fit) if isinstance(drawn["probabilities"], Figure) else [],
        evidence=evidence_rows(fit) if isinstance(drawn["evidence"], Figure) else [],
        further=further,
        effects=tables.effect_rows(fit),
        priors=tables.prior_rows(fit),
        others=tables.other_rows(fit),
        sequences=tables.sequence_table(fit),
        images={name: _image(x) for name, x in drawn.items() if isinstance(x, Figure)},
        reasons={name: x for name, x in drawn.items() if isinstance(x, str)},
        learned=[name for name in drawn if name not in NAMES],
    )
    try:
        with atomic_write(path) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise ModelError(f"Cannot write {os.fspath(path)}: {error.strerror or error}.") from error
    return Path(path)


def _image(figure: Figure) -> dict[str, str]:
    """Encode a figure as an SVG data URL, and return it with the figure's title.

    As an image of its own, an SVG can run no script and its ids cannot clash with another's.
    """
    buffer = io.BytesIO()
    # Text stays text, so that the browser's fonts supply the scripts that matplotlib's lack.
    with canvas.drawing(), rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchrem"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return {"source": source, "title": figure.get_suptitle()}
