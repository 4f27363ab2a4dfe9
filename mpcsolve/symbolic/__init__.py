"""From a user's NumPy function to machine code for it and its derivatives. CasADi is loaded on first use."""
