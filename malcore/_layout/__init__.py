"""The C structures that the Python-facing classes fill and that every build of the engine reads."""
