"""Random streams, blocks, moments, stopping, executors and the resume journal."""
