"""Reading and writing text, JSON and arrays, whatever they hold."""
