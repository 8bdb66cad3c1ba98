"""Many paths: their statistics, spread over MPI ranks and saved as they go."""
