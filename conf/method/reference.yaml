# @package _global_
# The classical solver that fits the equation: see docs/classical.md.
method:
  name: reference
  solver: auto # or finite_differences, cole_hopf, branching
train:
  iterations: 100 # batches of samples, or grids from coarse to fine
  batch_size: null # samples in a batch; null chooses by the dimension
