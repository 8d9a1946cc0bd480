"""What a run tells those who watch it: events, the log, the trace and reports."""
