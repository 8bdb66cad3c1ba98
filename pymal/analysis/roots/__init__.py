"""The characteristic roots of linear delay equations."""
