"""The service's logic: the stages of a round, their messages and their state. No I/O."""
