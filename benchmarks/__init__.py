"""Speed and memory, as ratios from one run. Each public module has a ``run()`` that yields its rows."""
