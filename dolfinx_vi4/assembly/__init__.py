"""From a problem's terms to the algebraic system: its matrix, load and bounds."""
