"""SMPS: a core file in MPS, a time file that gives the stages, and a stoch file that gives the random data."""
