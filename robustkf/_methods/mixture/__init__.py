"""The default method, and the escort that it gives the others."""
