"""The machinery of the sampling methods: how paths are drawn and weighed."""
