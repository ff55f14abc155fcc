"""The probabilities of subsets, sizes and items under a whole distribution.

A "view" is a pytree that holds a distribution and has a method for each such question. The public functions build a
view and call it, and so need not know which kind of distribution they were given. There are two:

- `ensemble.Ensemble`, for one L-ensemble.
- `mixed.Mixed`, for a mixture of L-ensembles that share one kernel and differ in their qualities.

Both have `parts`, the arrays of that kernel, and these methods, where Y is a sample:

- `log_prob`: log P(Y = A) for subsets A, or the same given the size of Y.
- `log_marginal`: log P(A ⊆ Y).
- `inclusion_probs` and `inclusion_probs_at`: P(i ∈ Y) for each item i, and the same given the size of Y.
- `size_probs`: P(|Y| = k) for each size k.
- `log_scale_for`: the log of the factor on the kernel that gives Y a wanted mean size.

`Ensemble` also has `log_normalizer` and `marginal`. `subsets.py` computes the determinants of subsets for both views.
"""
