# The settings of the paper's Table 2.
method:
  y0_range: [0, 1]
  gamma0_bound: 1.0
train:
  iterations: 400
  batch_size: 64
