# A pair of networks for each step, with biases.
name: plain
widths: null  # of the hidden layers; null is [d, d]
activation: relu
