//! Reads LV2 plugin descriptions from Turtle.
