"""What a report says of a test of the entries: its findings in words, tables and figures."""
