"""Running one cell's code as a lane among many: lanes, tiles, the forms of a vector, and barriers to fusion."""
