"""The PDE: the `Equation` type, the formula compiler and the equation file."""
