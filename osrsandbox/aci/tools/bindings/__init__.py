"""From the user's own settings to the broker's bindings, and to the placeholders that programs see instead."""
