"""AIHS in the experiments of section 3.6 of Deng's thesis: `python -m benchmarks.splitting`."""
