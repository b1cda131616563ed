"""The rules, which turn facts into waits. They are pure, and serve live nodes and crash dumps alike."""
