"""The compiled recursions, and the layout of the tables and steps that they read."""
