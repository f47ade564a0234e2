"""Running a shield on its plant, to measure how often it fails."""
