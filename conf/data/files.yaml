# Your own tables. The keys are the arguments of torchrem.read_events.
_target_: torchrem.read_events
events: null  # a file, a glob, or a folder of tables
actors: null
dyads: null   # a file, a list of files, or by name: data.dyads.friends=friends.csv
sequences: null
contexts: null
gaps: null    # a file, or starts and ends: data.gaps=[[8,24],[32,48]]
columns: null  # data.columns.sender=speaker
ignore: null
levels: null
broadcast: null
several_receivers: null
start: null
end: null
history: 0
time_unit: null
time_format: null
time_zone: null
rollover: null
drop: null    # data.drop=[self,incomplete,duplicate]
ties: simultaneous
directed: true
typed: false
self_events: false
durations: false
scored: null
risk_set: full
waves: null
symmetric: false
missing: error
decimal: null
encoding: null
limits: null
marks: null   # data.marks=[kind,from_x], or by name: data.marks.text=vectors.npy
embed: null   # data.embed.text=sentence-transformers/all-MiniLM-L6-v2
turns: false  # true for a record of speakers alone: a table, subtitles or a chat's export
