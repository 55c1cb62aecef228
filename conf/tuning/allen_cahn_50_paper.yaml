# The settings of the paper's Table 4.
method:
  y0_range: [0, 1]
  gamma0_bound: 0.1
train:
  iterations: 2000
  batch_size: 64
