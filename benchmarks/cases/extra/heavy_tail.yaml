# A call under a volatility of 80% for four years. Reference: Black's formula.
dim: 1
horizon: 4
x0: 100
f: -0.32 * x[0]**2 * hess_diag[0]
g: relu(x[0] - 100)
reference: 57.62892
