"""What is stored and declared: entity types, URLs, wake causes, records and journal entries."""
