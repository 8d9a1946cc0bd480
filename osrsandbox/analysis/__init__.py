"""What explains a policy: `explain`, `who-can`, `diff` and `check`. No verdict depends on it."""
