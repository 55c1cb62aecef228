# @package _global_
defaults:
  - override /equation: allen_cahn_20

runs: 10

experiment:
  title: Table 1
  equation: allen_cahn_20
  note: >-
    The paper measures its errors against 0.30879.
  # From Beck, E and Jentzen (arXiv:1709.05963), in the columns of table.csv.
  published:
    - [0, -0.02572, 0.6954, 2.1671, 1.24464, 0.50286, 0.58903, 3]
    - [1000, 0.19913, 0.1673, 0.5506, 0.34117, 0.02313, 0.01927, 6]
    - [2000, 0.27080, 0.0504, 0.1662, 0.11875, 0.00758, 0.00672, 8]
    - [3000, 0.29543, 0.0129, 0.0473, 0.03709, 0.01014, 0.01375, 11]
    - [4000, 0.30484, 0.0054, 0.0167, 0.01357, 0.01663, 0.02106, 13]
    - [5000, 0.30736, 0.0030, 0.0093, 0.00556, 0.00575, 0.00985, 15]
