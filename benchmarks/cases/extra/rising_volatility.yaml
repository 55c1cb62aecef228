# nonlinear/call_spread on another clock: the variance starts at zero and grows as 3 t².
dim: 1
horizon: 1
x0: 100
f: -1.5 * t**2 * sum(x**2 * where(hess_diag >= 0, 0.04, 0.01) * hess_diag)
g: relu(x[0] - 90) - relu(x[0] - 110)
reference: 11.20456
