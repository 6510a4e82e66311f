# Replies in Ubuntu's help channel, with their text. Labelled by Kummerfeld et al. 2019; CC BY 4.0.
_target_: torchrem.datasets.chat
embed: null  # sentence-transformers/all-MiniLM-L6-v2 turns the text into vectors
