# On a log with times: trains sequence models, and puts the best into the ranker if it helps. It needs PyTorch.
search: {adaptive: 16, per_generation: 8}
sequence:
  width: [64, 128]
  layers: [1, 2]
  dropout: {linear: [0.1, 0.4]}
  rate: {log: [0.003, 0.015]}
  negatives: [128, 256, 512]
  structure: [none, toroid, tree]
  kappa: {log: [0.003, 0.3]}
