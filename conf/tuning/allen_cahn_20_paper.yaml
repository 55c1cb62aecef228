# The settings of the paper's Table 1.
method:
  y0_range: [-1, 1]
  gamma0_bound: 0.1
train:
  iterations: 5000
  batch_size: 1
