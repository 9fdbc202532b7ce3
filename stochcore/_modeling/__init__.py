"""Stating problems in Python."""
