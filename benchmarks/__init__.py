"""Every published figure. Run them all with: python -m benchmarks"""
