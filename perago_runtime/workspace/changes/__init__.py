"""Finding what a function changed, and describing it as objects."""
