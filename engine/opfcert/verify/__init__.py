"""What is proven: one question for each metric, with its goals, witnesses and replay."""
