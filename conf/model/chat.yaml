# Whom a chat message answers: a network over the past, the likeness of texts, and surface cues.
# It is for data=chat with data.embed set. docs/marks.md has the options to train it with.
defaults:
  - default
  - _self_

formula: >-
  mlp(recency(send) + recency(receive) + pshift(AB-BA) + pshift(AB-AB) + fadings(2) + sinces()
  + elapsed(receiver_sent, type=other) + elapsed(sender_sent, type=other)
  + outdegree(receiver, type=other, half_life=32)
  + similarity(text) + similarity(text, half_life=4) + similarity(text, half_life=32)
  + similarity(text, half_life=32, received=true) + similarity(text, of=sender)
  + similarity(words) + similarity(words, half_life=32)
  + similarity(words, half_life=32, received=true)
  + event(cues) + previous(cues, of=receiver) + previous(cues, of=sender)
  + previous(cues, of=sender, half_life=200), hidden=128)
likelihood: choice
pooling: complete
controls: 10
