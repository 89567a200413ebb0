"""The classes that users drive: they assemble a system, call a solver and interpret its answer."""
