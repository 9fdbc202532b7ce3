"""Decisions after the first stage."""
