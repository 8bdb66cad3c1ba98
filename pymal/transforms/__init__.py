"""Features as changes of a system: each gives the equations that are stepped in its place."""
