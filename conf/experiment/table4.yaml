# @package _global_
defaults:
  - override /equation: allen_cahn_50

runs: 10

experiment:
  title: Table 4
  equation: allen_cahn_50
  # From Beck, E and Jentzen (arXiv:1709.05963), in the columns of table.csv.
  published:
    - [0, 0.5198, 0.19361, 4.24561, 1.95385, 0.5830, 0.4265, 22]
    - [500, 0.0943, 0.00607, 0.06257, 0.04703, 0.0354, 0.0072, 212]
    - [1000, 0.0977, 0.00174, 0.01834, 0.01299, 0.0052, 0.0010, 404]
    - [1500, 0.0988, 0.00079, 0.00617, 0.00590, 0.0008, 0.0001, 595]
    - [2000, 0.0991, 0.00046, 0.00371, 0.00274, 0.0003, 0.0001, 787]
