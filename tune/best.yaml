# The most accurate sweep: as quick, and the two best dictionaries also get the learned correction.
trainer: [online, variational]
structures: auto
kappa: auto
rho: auto
centering: auto
ridge: auto
prior_ridge: auto
passes: auto
blend: true
ranking: true
correction: {scheme: [S1, S2, S1_0, S2_0, learned]}
finalists: 2
# On a log of events, the search of sequence.yaml takes the place of all that.
events:
  search: {adaptive: 12, per_generation: 6}
  sequence:
    width: [64, 128]
    layers: [1, 2]
    dropout: {linear: [0.1, 0.35]}
    rate: {log: [0.002, 0.008]}
    negatives: [128, 256, 512]
    structure: [none, toroid, tree]
    kappa: {log: [0.003, 0.1]}
  # Without PyTorch, or without times: the ranker's settings that matter more than the seed.
  fallback:
    search: {adaptive: 24}
    ranker:
      ease_items: auto
      shortlist: [100, 200]
      evenness: {linear: [0, 0.8]}
      top_focus: {linear: [0, 0.4]}
