"""Reading mesh files: one module for each format, and the steps from a file to the mesh of a plate."""
