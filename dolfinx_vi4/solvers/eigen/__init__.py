"""The least positive eigenvalues of K x = λ B x, through SLEPc."""
