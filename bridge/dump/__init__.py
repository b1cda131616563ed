"""Facts from crash dumps, so that the rules for live nodes can judge a node that has ended."""
