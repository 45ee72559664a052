"""Finding the bounds of rLS and rIC for a model."""
