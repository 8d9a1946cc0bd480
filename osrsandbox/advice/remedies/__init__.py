"""What would allow a refused request, as flags or as lines of a policy."""
