"""Tools for watching algorithms run, and for comparing them."""
