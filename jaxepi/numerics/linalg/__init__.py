"""Linear systems and eigenvalues: elimination, banded systems, spectra and the Riccati recursion."""
