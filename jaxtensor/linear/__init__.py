"""Linear systems, eigenpairs and time stepping."""
