"""Writes synthetic-latencies.csv: made-up hop latencies, a fast path with an occasional slow one."""

from pathlib import Path

import numpy as np

rng = np.random.Generator(np.random.PCG64(1))
count = 2000
slow = rng.random(count) < 0.08
latency = 1.5 + rng.gamma(3.0, 0.4, count) + slow * rng.uniform(2.0, 8.0, count)
lines = [f"{hop},{value:.1f}" for hop, value in enumerate(latency, 1)]
header = ["Synthetic data from make_latencies.py; nothing here was measured", "request,latency_ms"]
Path(__file__).with_name("synthetic-latencies.csv").write_text("\n".join(header + lines) + "\n")
