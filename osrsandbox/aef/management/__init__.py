"""The supervisor's side of the management calls."""
