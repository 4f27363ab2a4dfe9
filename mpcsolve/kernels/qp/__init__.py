"""The steps of the methods for quadratic programs."""
