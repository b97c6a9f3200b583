"""The one boundary value problem under the estimators, and its derivatives."""
