"""The parts of Park's method, for a user's problem."""
