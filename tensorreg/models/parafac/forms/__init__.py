"""How a CP model reads, keeps and applies each form of data: one tensor, counts, or coupled arrays."""
