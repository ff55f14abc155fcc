"""The questions that the public functions ask of a whole distribution: of one L-ensemble, or of a mixture of them.

Both views are pytrees with `parts`, and with the methods `log_prob`, `log_marginal`, `inclusion_probs`, `size_probs`,
`inclusion_probs_at` and `log_scale_for`. That of a single kernel also has `log_normalizer` and `marginal`.
"""
