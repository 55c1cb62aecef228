"""Independent runs, their workers and the result directory."""
