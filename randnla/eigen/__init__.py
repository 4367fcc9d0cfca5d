"""The small end and the interior of a spectrum, and generalised eigenproblems."""
