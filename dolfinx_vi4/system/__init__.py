"""The algebraic problem, which is all that a solver sees."""
