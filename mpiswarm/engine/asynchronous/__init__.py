"""The asynchronous driver: a rank that is free gets a new point at once."""
