"""One sample of a controller or an estimator: data in, and the plan out."""
