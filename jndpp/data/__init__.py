"""Tables, labels and archives. Host code, which is never traced."""
