"""The solvers, and the one training loop that the two learners share."""
