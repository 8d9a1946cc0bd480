"""What to do about a denial: the summary, and the flags that would allow it."""
