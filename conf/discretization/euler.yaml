# The paper's first-order step for Y.
name: euler
steps: 20
grid: uniform  # uniform, or graded: finer towards the horizon
grading: 1.5  # a graded grid has t = T (1 - (1 - s)^grading) for uniform s
forward: euler  # or geometric: the exact step for geometric motion (method=paper)
