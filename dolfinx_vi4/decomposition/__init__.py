"""Overlapping subdomains and the partition-of-unity coarse space of Park's additive Schwarz method."""
