# The settings of the paper's Table 5.
method:
  y0_range: [0, 1]
  gamma0_bound: 1.0
train:
  iterations: 1500
  batch_size: 64
