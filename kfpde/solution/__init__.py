"""What a solve returns: fields to evaluate anywhere, their uncertainty, and the report."""
