"""Standard-library code that is copied, below its imports, into the exported modules that need it."""
