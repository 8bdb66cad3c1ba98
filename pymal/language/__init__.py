"""The model language, and the tracing that turns a model into a system of expressions."""
