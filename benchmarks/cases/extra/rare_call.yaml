# A call that pays on one path in 5000. Reference: Black's formula.
dim: 1
horizon: 1
x0: 100
f: -0.02 * x[0]**2 * hess_diag[0]
g: relu(x[0] - 200)
reference: 0.0018862182
