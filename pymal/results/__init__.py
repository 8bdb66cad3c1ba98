"""What calls return, and how it is saved and exported."""
