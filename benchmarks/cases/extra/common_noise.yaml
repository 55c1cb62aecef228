# One noise of uncertain size moves all eight prices, so the covariance has rank one.
# Their geometric mean is then the asset of nonlinear/call_spread, and has its value.
dim: 8
horizon: 1
x0: 100
params:
  gamma: dot(x, hess @ x)
  basket: exp(mean(log(x)))
f: -0.5 * max(0.04 * gamma, 0.01 * gamma)
g: relu(basket - 90) - relu(basket - 110)
reference: 11.20456
