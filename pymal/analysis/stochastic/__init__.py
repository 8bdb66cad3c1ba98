"""Analysis that rests on simulated paths: exponents with their errors, and time averages."""
