"""Progress, and the memory that a solve may use."""
