"""The experiments of the paper: profiles, jobs, workers and stored results."""
