# On a log with times: trains sequence models, and puts the best into the ranker if it helps. It needs PyTorch.
search: {adaptive: 12, per_generation: 6}
sequence:
  width: [64, 128]
  layers: [1, 2]
  dropout: {linear: [0.1, 0.35]}
  rate: {log: [0.002, 0.008]}
  negatives: [128, 256, 512]
  structure: [none, toroid, tree]
  kappa: {log: [0.003, 0.1]}
