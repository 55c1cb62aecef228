# A pair of networks for each step, with batch normalisation and no biases.
name: batchnorm
widths: null  # of the hidden layers; null is [d, d]
activation: relu
