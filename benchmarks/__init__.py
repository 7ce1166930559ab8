"""Reference problems, and the commands that measure accuracy and speed on them."""
