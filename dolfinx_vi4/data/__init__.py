"""The numbers, callables, Functions and markers that users give, on a mesh."""
