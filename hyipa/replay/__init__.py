"""Internal: reads an observed log against a model."""
