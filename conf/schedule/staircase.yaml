# The rate is multiplied by `factor` after every `every` iterations.
name: staircase
factor: 0.5
every: 500
