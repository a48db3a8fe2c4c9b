"""Like members of a model are derived once, and printed with an index."""
