"""Priors in a study file."""

import pytest

from jaxest.files.study.document import priors_for_fitting, read_document, with_parameters
from jaxest.files.study.section import StudyError


def test_a_positive_parameter_takes_a_prior_on_its_logarithm(tmp_path):
    def priors(key):
        (path := tmp_path / "study.toml").write_text(
            "format = 1\n[parameters]\na = { start = 0, prior = [1, 2] }\nb = { start = 0 }\n"
            f"k = {{ start = 1, lower = 0, {key} = [-1, 0.5] }}\n"
        )
        return priors_for_fitting(with_parameters(read_document(path), {}))

    assert priors("log_prior") == {"a": (1, 2), "k": (-1, 0.5)}
    with pytest.raises(StudyError, match="log_prior"):
        priors("prior")
