# The default sweep: a few dozen trials, with every `auto` scaled to the training ratings.
structures:
  - toroid: {side: 10, radius: [3, 4]}
  - tree: {levels: [4, 5]}
kappa: auto
rho: auto
centering: auto
ridge: auto
passes: auto
