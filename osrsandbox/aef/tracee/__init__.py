"""The traced threads, and ways to drive one that is stopped."""
