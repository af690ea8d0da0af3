"""From a plan to rows: run the tasks and compare the methods."""
