"""The narrowest grant for a denial. What a yes to --ask allows is chosen here, so a verdict depends on this code."""
