"""The benchmark. ``run.py`` is its command, and docs/performance.md has its method."""
