"""Our one line beside the usual one, each as a script's only call, over many kinds of input.

    python -m benchmarks.race                   every case, in about ten minutes
    python -m benchmarks.race pca logdet        those whose names hold one of these words
    python -m benchmarks.race --dense --seed 1  the dense ones, with other sizes and data
    python -m benchmarks.race --warm pca        a second call, with the compiled loops running

A line gives the time of the fastest peer that is right over ours, the time and the extra memory of
each, and the sizes. A case is LOST if we are wrong, warn, raise, or take over 1.25 times as long as
that peer, plus 0.08 s. An unfinished call counts at the time when it was stopped. MEMORY marks a
call that takes more than the peer does and more than 40% of A, beyond 60 MB for the compiled loops.
The exit status tells whether any case was lost.

A seed draws every size of a case, log-uniformly from a tenth to ten times what is stated, among
those for which the case is valid and fits its share of time and memory. A dense draw then takes
under five minutes on two cores. A case's draw does not depend on which others are run.

A case is skipped if its data is not here, and left out if no peer is right. Both are reported. The
public matrices are Matrix Market files of the SuiteSparse collection, in the folder that
RANDNLA_DATA names: lsq/gemat1.mtx, and adder_dcop_05.mtx, bayer10.mtx and hangGlider_2.mtx in
square/. GPT-2's weights and the flights need the extra `bench`, and the regressions need
scikit-learn 1.7 or later.
"""
