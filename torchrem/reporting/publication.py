"""Put several fits side by side, in a table for a paper."""

import html
import math
import re
import unicodedata
from collections.abc import Callable, Mapping

from torchrem.errors import ModelError, choose
from torchrem.fit import Fit, results_of
from torchrem.reporting.population import overall

Row = list[str]
CRITERIA = {"log_likelihood": "Log-likelihood", "dic": "DIC", "aic": "AIC", "bic": "BIC"}
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*`"}
_LATEX |= {
    sign: f"\\text{name}{{}}"
    for sign, name in zip(
        "\\~^<>|", ["backslash", "asciitilde", "asciicircum", "less", "greater", "bar"], strict=True
    )
}


def table(fits: Fit | Mapping[str, Fit], format: str = "markdown") -> str:
    """Return a table for a paper, with a column for each fit.

    It has the effects with 95% intervals, their sds, and each fit's size and criteria.

    Args:
        fits: by the name that heads each one's column.
        format: "latex", "markdown" or "html".

    Examples:
        >>> table({"Model 1": fit}, format="latex").count("sender(core)")
        2
    """
    write = FORMATS[choose("format", format, FORMATS)]
    named = {"Estimate": fits} if isinstance(fits, Fit) else fits
    if not isinstance(named, Mapping) or not named:
        raise ModelError("table takes fits by their names: torchrem.table({'A': a, 'B': b}).")
    columns, sections = [_sections(fit) for fit in named.values()], []
    for parts in zip(*columns, strict=True):
        labels = dict.fromkeys(label for part in parts for label in part)
        sections += [[[x, *(part.get(x, "") for part in parts)] for x in labels]] * bool(labels)
    note = "Effects on the log rate, with 95% intervals."
    if any("range" in cell for column in columns for cell in column[0].values()):
        note += " With a range: the median of separate fits."
    return write(["", *map(str, named)], sections, note)


def _sections(fit: Fit) -> list[dict[str, str]]:
    """Return a fit's cells by row label, in three parts: effects, other parameters, and facts."""
    summary = results_of(fit).effects_summary
    effects = {
        str(row.Index): _cell(row.estimate, row.lower, row.upper, row.source == "median")
        for row in overall(fit).itertuples()
    }
    rest = summary[~summary["parameter"].isin(["mu", "beta"]) & summary["sequence"].isna()]
    others = {
        f"{row.parameter}: {row.term}": _cell(row.estimate, row.lower, row.upper)
        for row in rest.itertuples()
    }
    facts = {
        "Sequences": f"{len(fit.data):,}",
        "Events": f"{fit.data.n_scored:,}",
        "Likelihood": fit.likelihood,
        "Pooling": fit.pooling,
        "Method": fit.settings["method"],
    }
    sampled = " (sampled controls)" * bool(results_of(fit).bound.controls)
    criteria = fit.criteria().items()
    facts |= {CRITERIA[name] + sampled: f"{x:,.1f}" for name, x in criteria if name in CRITERIA}
    return [effects, others, facts]


def _cell(estimate: float, lower: float, upper: float, of_range: bool = False) -> str:
    """Format an estimate and its interval, with two decimals or enough for two digits of width."""
    if math.isnan(estimate):
        return "no estimate"
    width = upper - lower
    digits = max(2, 1 - math.floor(math.log10(width))) if 1e-12 < width < math.inf else 2
    value, low, high = (f"{x:z.{digits}f}" for x in (estimate, lower, upper))
    return f"{value} (range {low} to {high})" if of_range else f"{value} [{low}, {high}]"


def _line(text: str) -> str:
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def _latex(header: Row, sections: list[list[Row]], note: str) -> str:
    def text(label: str) -> str:
        return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in _line(label)))

    def line(label: str, cells: list[str]) -> str:
        return " & ".join([text(label), *cells]) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"]
    lines += [line("", list(map(text, header[1:]))), r"\hline"]
    for rows in sections:
        lines += [
            line(label, [cell.replace("-", "$-$") for cell in cells]) for label, *cells in rows
        ]
        lines.append(r"\hline")
    lines.append(rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {text(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _markdown(header: Row, sections: list[list[Row]], note: str) -> str:
    def text(label: str) -> str:
        return re.sub(r"[\\`*_\[\]|$~^@!]", r"\\\g<0>", html.escape(_line(label), quote=False))

    rows = [list(map(text, header)), [":--", *["--:"] * (len(header) - 1)]]
    rows += [[text(label), *cells] for some in sections for label, *cells in some]
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", note, ""])


def _html(header: Row, sections: list[list[Row]], note: str) -> str:
    def tagged(tag: str, text: str, attribute: str = "") -> str:
        return f"<{tag}{attribute}>{html.escape(_line(text))}</{tag}>"

    lines = ["<table>", tagged("caption", note)]
    lines.append(f"<thead><tr>{''.join(tagged('th', name) for name in header)}</tr></thead>")
    for rows in sections:
        lines.append("<tbody>")
        for label, *cells in rows:
            row = [tagged("th", label, ' scope="row"'), *(tagged("td", cell) for cell in cells)]
            lines.append(f"<tr>{''.join(row)}</tr>")
        lines.append("</tbody>")
    return "\n".join([*lines, "</table>", ""])


FORMATS: dict[str, Callable[[Row, list[list[Row]], str], str]] = {
    "latex": _latex,
    "markdown": _markdown,
    "html": _html,
}
