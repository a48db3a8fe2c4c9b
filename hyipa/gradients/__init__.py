"""Internal: the estimators of a mean's gradient, and the tests of whether IPA is sound."""
