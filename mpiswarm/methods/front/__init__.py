"""Methods for several goals."""
