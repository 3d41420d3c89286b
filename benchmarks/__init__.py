"""Speed, accuracy and memory, measured beside other libraries."""
