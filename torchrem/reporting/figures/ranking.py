"""Draw the actors' ranks."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchrem.errors import ModelError, suggest
from torchrem.evaluation.posterior.ranking import named_term, ranked_terms
from torchrem.fit import Fit, results_of
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, TOP

MOST_ROWS, MOST_PANELS = 40, 4


@canvas.drawing()
def ranking(fit: Fit, term: str | None = None, sequence: str | None = None) -> Figure:
    """Draw actors or pairs from the highest effect to the lowest, with their ranks' 95% intervals.

    Args:
        term: as in `Fit.ranking`. By default each such term has a panel.
        sequence: its label. By default the one with the most events.

    Examples:
        >>> figure = plots.ranking(Model("sender(actor, random=true)").fit(data, "map"))
    """
    terms = ranked_terms(results_of(fit).bound.layout)
    known = sorted(terms, key=lambda label: getattr(terms[label], "of_pairs", False))
    if sequence is None:
        sequence = max(fit.data, key=len).label
    elif (sequence := str(sequence)) not in fit.data.labels:
        raise ModelError(f"There is no sequence {sequence!r}. {suggest(sequence, fit.data.labels)}")
    tables = {}
    for label in known[:MOST_PANELS] if known and term is None else [term]:
        table = fit.ranking(label)
        tables[named_term(label, known) or ""] = table[
            table["sequence"].isna() | (table["sequence"] == sequence)
        ]
    within = len(fit.data) > 1 and any(table["sequence"].notna().any() for table in tables.values())
    title = "Who stands out" + f" in {canvas.short(sequence, 5)}" * within
    most = max(map(len, tables.values()))
    note = "Ranks with 95% intervals. Rank 1 has the highest effect, the other terms being equal."
    note += f" The first and last {MOST_ROWS // 2} are shown." * (most > MOST_ROWS)
    figure = canvas.sheet(title, note, TOP + 0.95 + 0.19 * min(most, MOST_ROWS))
    cell = canvas.WIDTH / len(tables)
    for place, (label, table) in enumerate(tables.items()):
        count = len(table)
        if count > MOST_ROWS:
            table = table.iloc[np.r_[: MOST_ROWS // 2, -MOST_ROWS // 2 : 0]]
        link = " – " if getattr(terms[label], "kind", "") == "symmetric" else " → "
        who = table["actor"] if "actor" in table else table["sender"] + link + table["receiver"]
        names, row = [canvas.short(x, cell / 2.5) for x in who], np.arange(len(table))
        left = place * cell + canvas.text_width(names) + 0.25
        axes = canvas.place(figure, left, canvas.WIDTH - (place + 1) * cell + 0.2, TOP + 0.3, 0.5)
        axes.hlines(row, table["rank_lower"], table["rank_upper"], color=BLUE, alpha=0.45, lw=2.5)
        axes.plot(table["rank"], row, "o", color=BLUE, ms=4)
        if count > MOST_ROWS:
            axes.axhline(MOST_ROWS / 2 - 0.5, color=GREY, lw=0.8, ls=":")
        canvas.label_rows(axes, names, 0.7)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        room = 0.5 + 0.02 * count
        axes.set(xlim=(1 - room, max(1, count) + room), xlabel=f"rank of {count:,}")
        axes.set_title(canvas.short(label, (place + 1) * cell - left - 0.1))
    return canvas.plain(figure)
