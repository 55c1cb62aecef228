"""Tables, figures and comparisons, from stored results alone."""
