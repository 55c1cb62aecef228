# @package _global_
defaults:
  - override /equation: bsb

runs: 10

experiment:
  title: Table 2
  equation: bsb
  # From Beck, E and Jentzen (arXiv:1709.05963), in the columns of table.csv.
  published:
    - [0, 0.522, 0.2292, 0.9932, 0.00297, 5331.35, 101.28, 25]
    - [100, 56.865, 0.5843, 0.2625, 0.00758, 441.04, 90.92, 191]
    - [200, 74.921, 0.2735, 0.0283, 0.00355, 173.91, 40.28, 358]
    - [300, 76.598, 0.1636, 0.0066, 0.00212, 96.56, 17.61, 526]
    - [400, 77.156, 0.1494, 0.0014, 0.00149, 66.73, 18.27, 694]
