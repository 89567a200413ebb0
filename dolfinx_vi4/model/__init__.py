"""Materials, supports and loads, as terms of an energy."""
