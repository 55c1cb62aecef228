"""Optimisers, which take their rate from the training loop at each step."""
