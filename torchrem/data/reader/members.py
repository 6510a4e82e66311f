"""Find who is in which sequence. A member is one actor in one sequence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.labels import Text, clean, fold, look_alikes, text_of, vocabulary
from torchrem.data.cells.table import Table
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count, show
from torchrem.data.reader.spellings import listed_actors, warn_of_labels
from torchrem.data.reader.tables import Tables
from torchrem.data.sequences import Ints
from torchrem.errors import DataError, listing, option, suggest

ONLY_SEQUENCE = "1"
_EVERYONE = {"all", "everyone", "everybody", "broadcast"}
TO_NOBODY = " If the record says only who speaks, leave the receivers out and give turns=True."


def filled(table: Table, role: str, report: Report) -> Text:
    """Return the labels of a column, and report its empty cells."""
    text = text_of(table.roles[role])
    if text.trimmed:
        report.note(
            f"Spaces around {listing(dict.fromkeys(text.trimmed))} in {table.name} do not count."
        )
    # In turns the speakers' column stands for the receivers too, and is reported just once.
    again = role == "receiver" and table.roles[role] is table.roles.get("sender")
    if "" in text.values and not again:
        dropping = ' with drop=["incomplete"]' * (table.kind == "events")
        table.flag(
            report,
            text.codes == text.values.index(""),
            f"the {role} is empty. Fill it in, or remove the row{dropping}.",
        )
    return text


@dataclass
class SequenceIndex:
    """Hold the sequences' labels in order, and the index for each spelling of them."""

    labels: list[str]
    positions: dict[str, int]
    options: ReadOptions

    @classmethod
    def of(cls, tables: Tables, options: ReadOptions, report: Report) -> SequenceIndex:
        """Index the sequences in the order of the sequences table, or else sorted."""

        def named(table: Table | None) -> list[str]:
            if table is None or "sequence" not in table.roles:
                return []
            return [v for v in (*text_of(table.roles["sequence"]).values, *table.silent) if v]

        declared, used = named(tables.sequences), named(tables.events)
        if "sequence" not in tables.events.roles and len(tables.events):
            for table in tables.sides():
                if others := set(named(table)) - {ONLY_SEQUENCE, "1.0"}:
                    raise DataError(
                        f"{table.name} names the sequences {listing(sorted(others))}, but "
                        f"{tables.events.name} has no 'sequence' column. Add one, or name it with "
                        'columns={"sequence": "..."}.'
                    )
            return cls([ONLY_SEQUENCE], {ONLY_SEQUENCE: 0, "1.0": 0}, options)
        used = [*used, *named(tables.actors)] or ([] if declared else [ONLY_SEQUENCE])
        everywhere = [label for table in tables.sides() for label in named(table)]
        names, spellings = vocabulary([*used, *everywhere], declared)
        codes = [spellings[label] for label in declared] or sorted({spellings[v] for v in used})
        index = {code: k for k, code in enumerate(dict.fromkeys(codes))}
        labels = [names[code] for code in index]
        for group in [] if declared else look_alikes(labels):
            report.problem(
                f"{tables.events.name}: the sequences {listing(group)} differ only in case or "
                "spaces. Spell them alike, or list each in a sequences table."
            )
        return cls(labels, {s: index[c] for s, c in spellings.items() if c in index}, options)

    def __len__(self) -> int:
        return len(self.labels)

    def column(self, table: Table, report: Report) -> Ints:
        """Return (rows,) each row's sequence, or -1 where it is unknown."""
        if "sequence" not in table.roles:
            return np.zeros(len(table), dtype=np.int64)
        text = filled(table, "sequence", report)
        index = text.positions(self.positions)
        table.flag(
            report,
            (index < 0) & ~text.among([""]),
            lambda row: (
                f"there is no sequence {show(text.at(row))}. {suggest(text.at(row), self.labels)} "
                "Correct it, or list it in the sequences table."
            ),
            by=text.codes,
        )
        return index

    def expand(self, table: Table, report: Report) -> tuple[Ints, Ints]:
        """Return the row and the sequence of each entry, in order of sequence.

        An entry is one row in one sequence. Without a sequence column, a row is in every one.
        """
        if "sequence" in table.roles:
            sequence = self.column(table, report)
            rows = np.argsort(sequence, kind="stable")[(sequence < 0).sum() :]
            return rows, sequence[rows]
        size = len(table) * len(self)
        self.options.limit("cells", size, f"{table.name}, repeated for every sequence,")
        sequence, rows = np.divmod(np.arange(size), max(len(table), 1))
        return rows, sequence

    def mention(self, sequence: int) -> str:
        return f" in sequence {self.labels[sequence]!r}" if len(self) > 1 else ""


class Members:
    """Number the members by sequence, and within one in the actors table's order or sorted.

    Attributes:
        names: every actor's label. An actor's code is an index into it.
        broadcast: the broadcast actor's code, or -1. That actor is each sequence's last member.
        broadcast_rows: the rows of the actors table that list it, and their sequences.
        sequence, code, is_broadcast: (members,).
        size, people: (sequences,) how many members each has, with and without the broadcast actor.
        first: (sequences + 1,) where each sequence's members begin.
        rows, row_member: each entry of the actors table, and its member.
    """

    def __init__(
        self,
        tables: Tables,
        sequences: SequenceIndex,
        where: Ints,
        options: ReadOptions,
        report: Report,
    ) -> None:
        """Find the members, given `where` (events,), which is each event's sequence."""
        self.sequences, self.listed = sequences, tables.actors
        ends = [text_of(tables.events.roles[role]) for role in ("sender", "receiver")]
        declared = None if self.listed is None else filled(self.listed, "actor", report)
        self._name(tables, ends, declared, options)
        width = len(self.names) + 1
        self.rows = np.zeros(0, dtype=np.int64)
        self.broadcast_rows = self.rows, self.rows
        if self.listed is not None and declared is not None:
            self.rows, sequence = sequences.expand(self.listed, report)
            code = declared.positions(self.positions)[self.rows]
            everyone = (code == self.broadcast) & (code >= 0) & (sequence >= 0)
            self.broadcast_rows = self.rows[everyone], sequence[everyone]
            if everyone.any() and "receives" not in self.listed.roles:
                report.note(
                    f"{self.listed.name} lists the broadcast actor, who has no attributes: that "
                    "row is not used."
                )
            real = (code >= 0) & (code != self.broadcast)
            self.rows, entries = self.rows[real], (sequence * width + code)[real]
            keys = entries[np.sort(np.unique(entries, return_index=True)[1])]
        else:
            code = np.concatenate([end.positions(self.positions) for end in ends])
            sequence, entries = np.tile(where, 2), self.rows
            real = (code >= 0) & (code != self.broadcast) & (sequence >= 0)
            keys = np.unique((sequence * width + code)[real])
        if self.broadcast >= 0:
            keys = np.concatenate([keys, np.arange(len(sequences)) * width + self.broadcast])
        keys = keys[np.argsort(keys // width, kind="stable")]
        self.sequence, self.code = np.divmod(keys, width)
        self.first = np.searchsorted(self.sequence, np.arange(len(sequences) + 1))
        self.size = np.diff(self.first)
        self.people = self.size - (self.broadcast >= 0)
        self.is_broadcast = self.code == self.broadcast
        self._order = np.append(np.argsort(keys), -1)
        self._keys = np.append(np.sort(keys), np.iinfo(np.int64).max)
        self.row_member = self.lookup(*np.divmod(entries, width))
        if declared is None:
            self._check_spelling(tables.events, ends, report)
        elif self.listed is not None and not report.written:
            self._check_namesakes(self.listed, report)
        self._check_broadcast(ends, report)

    def _name(
        self, tables: Tables, ends: list[Text], declared: Text | None, options: ReadOptions
    ) -> None:
        labels = [value for end in ends for value in end.values]
        for table in tables.sides():
            for role in {"sender", "receiver"} & set(table.roles):
                labels += text_of(table.roles[role]).values
        listed = [] if declared is None else declared.values
        everyone = clean(options.broadcast)
        if options.broadcast is not None and not everyone:
            raise DataError('broadcast must be a label, such as "all", and not empty.')
        options.limit("actors", len({*labels, *listed}), "The data")
        self.names, self.positions = vocabulary([*labels, *listed, everyone], listed)
        self.broadcast = self.positions.get(everyone, -1)

    def __len__(self) -> int:
        return len(self.code)

    def lookup(self, sequence: Ints, code: Ints) -> Ints:
        """Return the member for each pair of a sequence and an actor's code, or -1."""
        keys = sequence * (len(self.names) + 1) + code
        found = np.searchsorted(self._keys, keys)
        return np.where((self._keys[found] == keys) & (code >= 0), self._order[found], -1)

    def label(self, member: int) -> str:
        return self.names[self.code[member]]

    def actors(self, sequence: int) -> tuple[str, ...]:
        codes = self.code[self.first[sequence] : self.first[sequence + 1]]
        return tuple(self.names[code] for code in codes.tolist())

    def units(self, sender: Ints, receiver: Ints) -> Ints:
        """Return the units, within their sequences, of these pairs of members."""
        sequence = self.sequence[sender]
        first = self.first[sequence]
        return (sender - first) * self.size[sequence] + receiver - first

    def find(self, table: Table, role: str, rows: Ints, sequence: Ints, report: Report) -> Ints:
        """Return each entry's member in the `role`, or -1. Report a row with none anywhere."""
        text = filled(table, role, report)
        member = self.lookup(sequence, text.positions(self.positions)[rows])
        where = np.full(len(table), -1)
        where[rows] = sequence
        lost = (where >= 0) & ~text.among([""])
        lost[rows[member >= 0]] = False

        def explain(row: int) -> str:
            own = "sequence" in table.roles
            label, among = text.at(row), self.actors(where[row] if own else 0)
            place = self.sequences.mention(where[row]) if own else ""
            if self.listed is None:
                return (
                    f"the {role} {show(label)} is in no event{place}. {suggest(label, among)} "
                    "Correct it, or list all actors in an actors table."
                )
            advice = f"Correct it, or add it to {self.listed.name}."
            if role == "receiver" and table.kind == "events" and self.broadcast < 0:
                advice += f" If it means everyone, give {option('broadcast', label)}."
                if listed_actors(label, among):
                    advice += ' If it is a list, give several_receivers="split".'
            return (
                f"the {role} {show(label)} is not an actor{place}. {suggest(label, among)} {advice}"
            )

        table.flag(report, lost, explain, by=text.codes)
        return member

    def pairs(self, table: Table, report: Report) -> tuple[Ints, Ints, Ints]:
        """Return the row, sender and receiver of each entry in a table of pairs.

        A row for all sequences holds in those that have both of its actors.
        """
        rows, sequence = self.sequences.expand(table, report)
        sender = self.find(table, "sender", rows, sequence, report)
        receiver = self.find(table, "receiver", rows, sequence, report)
        both = (sender >= 0) & (receiver >= 0)
        if not both.all() and (apart := len(table) - len(np.unique(rows[both]))):
            report.note(f"{table.name} has {count(apart, 'pair')} whose actors share no sequence.")
        return rows[both], sender[both], receiver[both]

    def _meet(self, names: list[str]) -> bool:
        """Tell whether two of these actors are in one sequence."""
        own = np.isin(self.code, [self.positions[name] for name in names])
        return bool(np.bincount(self.sequence[own], minlength=1).max() > 1)

    def _check_spelling(self, events: Table, ends: list[Text], report: Report) -> None:
        """Look for slips by the labels' looks, as there is no actors table to check them by."""
        for group in look_alikes(self.names):
            if not self._meet(group):
                continue
            uses = [np.flatnonzero(sum(e.positions({name: 1}) > 0 for e in ends)) for name in group]
            row = min((rows for rows in uses if len(rows)), key=len)[0]
            report.problem(
                f"{events.where(row)}: the actors {listing(group)} differ only in case or spaces. "
                "Spell them alike, or list each in an actors table."
            )
        senders, receivers = (set(end.values) for end in ends)
        for label in sorted(senders ^ receivers):
            if self.broadcast < 0 and fold(label) in _EVERYONE and label in receivers:
                report.warn(
                    f"The receiver {label!r} is read as one actor. If it means everyone, give "
                    f'broadcast="{label}".' + TO_NOBODY * (len(receivers) == 1)
                )
        actors = {self.names[code] for code in np.unique(self.code) if code != self.broadcast}
        warn_of_labels(events, ends, actors, report)

    def _check_namesakes(self, listed: Table, report: Report) -> None:
        """Warn of two spellings in the actors table that seem to be one actor's two stays."""
        stays = {"enter", "exit", "present"} & set(listed.roles)
        for group in look_alikes(self.names) if stays else ():
            if self._meet(group):
                report.warn(
                    f"{listed.name} has stays for {listing(group)}, who differ only in case or "
                    "spaces, and are read as several. Spell them alike, or else further apart."
                )

    def _check_broadcast(self, ends: list[Text], report: Report) -> None:
        receivers = ends[1].positions(self.positions)
        if self.broadcast < 0 or not len(receivers):
            return
        if len(receivers) > 1 and (receivers == self.broadcast).all():
            report.warn(
                "Every event is a broadcast. The other pairs are then at risk and never occur, "
                f"which inflates the effects of the history many times over.{TO_NOBODY}"
            )
        if not (receivers == self.broadcast).any():
            report.note(
                f"None of the {count(len(receivers), 'event')} goes to the broadcast actor "
                f"{self.names[self.broadcast]!r}."
            )
