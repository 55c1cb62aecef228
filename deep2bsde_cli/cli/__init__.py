"""The command line: arguments, composing the config, progress and error messages."""
