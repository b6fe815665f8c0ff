"""The parties' private utilities, their local steps, and the central solvers."""
