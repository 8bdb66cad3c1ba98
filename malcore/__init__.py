"""The compiled engine under pymal."""
