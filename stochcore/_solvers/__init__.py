"""The only code that calls outside solvers."""
