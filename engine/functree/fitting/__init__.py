"""Fit a function tree.

``fit`` is the entry point, and ``binning`` encodes the rows. In ``single_tree``, ``growth`` runs
rounds until ``validation`` stops it: ``branch_search`` proposes ``branches`` (``seeds``,
``screening``), ``backfitting`` refits the ``binned_tree`` by ``smoothing`` one node at a time, and
``pruning`` removes nodes below their evidence threshold. ``bin_refinement``, ``feature_swap``,
``backward_elimination`` and ``regrowth`` revise early choices, and ``export`` builds the fitted
tree. ``averaging`` fits several ``members`` to different folds, and ``blending`` adds a ``ridge``
fit of weak effects if that lowers the held-out loss.
"""

from functree.fitting.fit import fit_tree, fit_trees, warm_up

__all__ = ["fit_tree", "fit_trees", "warm_up"]
