"""Write made-up transcripts of 60 meetings, as Zoom would, and tables of the people and meetings.

The floor tends to go back to the speaker before, and more so in meetings that are rated higher.
Leaders talk more. Women and men do not differ.
"""

from pathlib import Path

import numpy as np
import pandas as pd

NAMES = ["Ann Lee", "Bo Park", "Cy Diaz", "Di Shah", "Ed Roux", "Fay Ito"]


def cues(random, back):
    talkative = random.normal(0, 0.4, len(NAMES)) + 0.7 * (np.arange(len(NAMES)) == 0)
    speakers, clock = [1, 0], 0.0
    for number in range(1, 151):
        odds = np.exp(talkative + back * (np.arange(len(NAMES)) == speakers[-2]))
        odds[speakers[-1]] = 0
        speakers.append(random.choice(len(NAMES), p=odds / odds.sum()))
        start, clock = clock, clock + 1 + random.exponential(8)
        times = [f"00:{x // 60:02.0f}:{x % 60:06.3f}" for x in (start, clock)]
        yield f"{number}\n{times[0]} --> {times[1]}\n{NAMES[speakers[-1]]}: Point {number}.\n\n"


def write(folder="."):
    random, meetings, people = np.random.default_rng(1), [], []
    Path(folder, "transcripts").mkdir(exist_ok=True)
    for number in range(1, 61):
        label, back = f"meeting{number}", random.normal(1.0, 0.4)
        text = "WEBVTT\n\n" + "".join(cues(random, back))
        Path(folder, "transcripts", f"{label}.vtt").write_text(text, "utf-8")
        meetings.append((label, number % 2, round(random.normal(4 + 1.5 * back, 0.8), 1)))
        people += [(label, x, int(k == 0), random.integers(2)) for k, x in enumerate(NAMES)]
    tables = {
        "meetings.csv": pd.DataFrame(meetings, columns=["sequence", "online", "rating"]),
        "people.csv": pd.DataFrame(people, columns=["sequence", "actor", "leader", "female"]),
    }
    for name, table in tables.items():
        table.to_csv(Path(folder, name), index=False)


if __name__ == "__main__":
    write()
