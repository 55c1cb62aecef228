# @package _global_
defaults:
  - override /equation: hjb

runs: 10

experiment:
  title: Table 3
  equation: hjb
  note: >-
    The paper states Adam's ε as 1e-8, but its figures need ε = 1, which is used here.
  # From Beck, E and Jentzen (arXiv:1709.05963), in the columns of table.csv.
  published:
    - [0, 0.6438, 0.2506, 0.8597, 0.05459, 8.08967, 1.65498, 24]
    - [500, 2.2008, 0.1721, 0.5205, 0.03750, 4.44386, 0.51459, 939]
    - [1000, 3.6738, 0.1119, 0.1996, 0.02437, 1.46137, 0.46636, 1857]
    - [1500, 4.4094, 0.0395, 0.0394, 0.00860, 0.26111, 0.08805, 2775]
    - [2000, 4.5738, 0.0073, 0.0036, 0.00159, 0.05641, 0.01412, 3694]
