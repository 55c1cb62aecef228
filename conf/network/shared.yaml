# One pair of networks for all steps, with t as an input and batch normalisation.
name: shared
widths: null  # of the hidden layers; null is [d, d]
activation: relu
