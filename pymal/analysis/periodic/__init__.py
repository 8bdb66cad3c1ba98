"""R0 and the Floquet exponent of models with periodic rates."""
