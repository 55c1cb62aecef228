# nonlinear/call_spread with prices in millionths, a payoff in millions, and a horizon of a microsecond.
dim: 1
horizon: 1.0e-6
x0: 1.0e-6
f: -0.5e6 * sum(x**2 * where(hess_diag >= 0, 0.04, 0.01) * hess_diag)
g: 1.0e14 * (relu(x[0] - 0.9e-6) - relu(x[0] - 1.1e-6))
reference: 11204560
