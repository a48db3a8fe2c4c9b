"""Internal: `derive`, the estimator as mathematics and as code, and its replay on logs."""
