# A parabolic Monge-Ampère equation, which is parabolic only where u is convex. The solution is manufactured.
dim: 2
horizon: 1
x0: [0.5, -0.2]
params:
  wave: cos(x[0] + x[1] + t)
  source: 0.5 * sum(x**2) - 0.3 * sin(x[0] + x[1] + t) + log((1 + t) * (1 + t - 0.6 * wave))
f: source - log(hess[0, 0] * hess[1, 1] - hess[0, 1] * hess[1, 0])
g: sum(x**2) + 0.3 * cos(x[0] + x[1] + 1)
reference: 0.5 * (1 + t) * sum(x**2) + 0.3 * cos(x[0] + x[1] + t)
