"""Large deviations of whole paths: when a walk most likely crosses a boundary, and which twists find it."""
