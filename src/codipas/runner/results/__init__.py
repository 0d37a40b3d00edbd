"""What a match records, and the files that hold it."""
