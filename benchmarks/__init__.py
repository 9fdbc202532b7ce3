"""Speed, as ratios to fair peers in the same run. See docs/benchmarks.md."""
