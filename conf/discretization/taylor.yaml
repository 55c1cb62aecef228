# Adds the second-order term ½ (ΔXᵀ Γ ΔX - tr(σσᵀ Γ) h) to each step of Y.
name: taylor
steps: 20
grid: graded  # uniform, or graded: finer towards the horizon
grading: 1.5  # a graded grid has t = T (1 - (1 - s)^grading) for uniform s
forward: euler  # or geometric: the exact step for geometric motion (method=paper)
