"""The ACI: policy files, the path and address matchers, labels and edits."""
