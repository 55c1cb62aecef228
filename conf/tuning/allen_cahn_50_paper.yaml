# The settings of the paper's Table 4.
method:
  y0_range: [0, 1]
  gamma0_bound: 0.01  # the paper does not state it. With 0.1, runs whose Y0 starts near 1 blow up
train:
  iterations: 2000
  batch_size: 64
