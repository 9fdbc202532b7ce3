"""Judging a given decision."""

from stochcore.assess._evaluate import evaluate

__all__ = ["evaluate"]
