"""The benchmark. `python -m benchmarks --help` lists its options, and docs/performance.md gives its rules."""
