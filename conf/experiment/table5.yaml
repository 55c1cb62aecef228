# @package _global_
defaults:
  - override /equation: gbm_100

runs: 10

experiment:
  title: Table 5
  equation: gbm_100
  # From Beck, E and Jentzen (arXiv:1709.05963), in the columns of table.csv.
  published:
    - [0, 0.46, 0.35878, 0.99716, 0.00221, 26940.83, 676.70, 24]
    - [500, 164.64, 1.55271, 0.01337, 0.00929, 13905.69, 2268.45, 757]
    - [1000, 162.79, 0.35917, 0.00242, 0.00146, 1636.15, 458.57, 1491]
    - [1500, 162.54, 0.14143, 0.00074, 0.00052, 403.00, 82.40, 2221]
