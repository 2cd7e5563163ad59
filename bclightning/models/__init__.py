"""The networks that the commands train."""
