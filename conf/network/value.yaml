# One network for u(t, x), whose gradient and Hessian have closed forms. For method=newton.
name: value
kinks: 12    # units applied to each coordinate
features: 8  # sums over the coordinates, and so the rank of the Hessian off its diagonal
units: 24    # units applied to the features
hidden: 24   # width of the network of t
