"""The tests of scikit-learn that our estimators fail, and why."""

WORDING = "a message: ours raises too, in other words"
REFUSAL = "a message: theirs refuses, or warns of, what ours can do"
INTERNAL = "an internal of their solvers"
RELEASED = "a difference that an earlier release documented, and so keeps"

DIFFERENCES = {
    "test_fit_mle_too_few_samples": WORDING,
    "test_gpr_correct_error_message": WORDING,
    "test_gpr_fit_error": WORDING,
    "test_gpr_lml_error": WORDING,
    "test_gpr_predict_error": WORDING,
    "test_incremental_pca_validation": WORDING,
    "test_kernel_pca_invalid_parameters": WORDING,
    "test_n_targets_error": WORDING,
    "test_n_components_mle_error": WORDING,
    "test_pca_validation": WORDING,
    "test_raises_value_error_if_sample_weights_greater_than_1d": WORDING,
    "test_ridge_individual_penalties": WORDING,
    "test_incremental_pca_sparse": REFUSAL,
    "test_lbfgs_solver_error": REFUSAL,
    "test_nystroem_precomputed_kernel": REFUSAL,
    "test_precomputed_kernel_not_psd": REFUSAL,
    "test_raises_value_error_if_positive_and_sparse": REFUSAL,
    "test_ridge_fit_intercept_sparse_error": REFUSAL,
    "test_ridge_fit_intercept_sparse_sag": REFUSAL,
    "test_ridge_positive_error_test": REFUSAL,
    "test_sparse_pca_solver_error": REFUSAL,
    "test_too_many_components": REFUSAL,
    "test_inplace_data_preprocessing": INTERNAL,
    "test_n_iter": INTERNAL,
    "test_nystroem_callable": INTERNAL,
    "test_pca_svd_solver_auto": INTERNAL,
    "test_pca_score": RELEASED,
    "test_ridge_shapes_type": RELEASED,
}
