"""One period of a model: the expectations that it needs, and the solver of its equations."""
