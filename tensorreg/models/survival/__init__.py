"""Cox's model of right-censored times, with auto's coefficient."""
