"""Methods that minimise a system."""
