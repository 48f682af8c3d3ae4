"""What the report and a notebook both show of a result."""
