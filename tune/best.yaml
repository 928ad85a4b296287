# The most accurate sweep: the two best dictionaries also get the learned correction.
structures:
  - toroid: {side: 10, radius: [3, 4]}
  - tree: {levels: [5]}
kappa: auto
rho: auto
centering: auto
ridge: auto
passes: auto
correction: {scheme: [S1, S2, S1_0, S2_0, learned]}
finalists: 2
