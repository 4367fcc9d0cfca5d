"""Speed against peers, measured in one run: ``python -m benchmarks [pattern ...]``.

One of the cases is the race, which has a command of its own: ``python -m benchmarks.race --help``.
So has that of the public matrices: ``python -m benchmarks.public --help``.
"""
