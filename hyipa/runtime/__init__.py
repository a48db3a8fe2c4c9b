"""Internal: links a model to the engine and runs its paths, on threads or an executor."""
