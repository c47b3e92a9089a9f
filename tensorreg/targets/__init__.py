"""The kinds of outcome, one to a file. Models, rivals, tests and reports all ask the same `Target`."""
