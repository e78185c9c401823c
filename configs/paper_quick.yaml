# Two rows of the main paper's table, with the weights that configs/paper.yaml finds.
experiment: paper
size: 256
hurst: [0.3333333333333333, 1.0]
methods: [A, B, C, D, E, estimate]
tolerance: 1e-3
weights:  # one for each H
  A: [1.57e-04, 6.83e-04]
  B: [2.19e-04, 3.89e-03]
  C: [1.75e-04, 3.89e-03]
  D: [1.78e-04, 3.89e-03]
  E: [2.12e-04, 3.89e-03]
