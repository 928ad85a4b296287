"""The measures behind docs/results.md. Run `python -m benchmarks --help` in the checkout to list them."""
