# The grid of Szabó, Póczos and Lőrincz (2012): 1,600 trainings, each scored with 76 corrections.
structures:
  - toroid: {side: 10, radius: [0, 1, 2, 3, 4, 5]}
  - tree: {levels: [3, 4, 5, 6]}
kappa: [2^1, 2^0, 2^-1, 2^-2, 2^-4, 2^-6, 2^-8, 2^-10, 2^-12, 2^-14]
rho: [0, 1/64, 1/32, 1/16, 1/8, 1/4, 1/2, 1]
batch_size: [8, 16]
eta: 0.5
centering: none
ridge: 0
passes: 1
correction:
  scheme: [S1, S2, S1_0, S2_0]
  beta: [0.2, 1, 1.8, 2.6, 3.4, 4.2, 5, 5.8, 6.6, 7.4, 8.2, 9, 9.8, 10.6, 11.4, 12.2, 13, 13.8, 14.6]
  gamma: fit
# Each cell of the paper's tables gets a fully trained model.
early_stopping: {group_by: [structure, batch_size]}
