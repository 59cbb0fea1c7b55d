"""A network and an objective as a `Program` that the search can maximise."""
