from dataclasses import replace
from types import SimpleNamespace

import pytest

from sale_botorch.diagnostics.sampler import check_sampler
from tests.audits import audit_of, in_sds


def finding_of(disagreement=0.04, own=0.02, surrogates=0.1):
    population = SimpleNamespace(disagreement=disagreement, log_evidence_sd=own)
    audit = audit_of(sd=lambda Z: Z[:, 0].exp())
    return check_sampler(replace(audit, population=population), surrogates)


@pytest.mark.parametrize("fault", [{"disagreement": 0.18}, {"own": 0.3}])
def test_runs_that_differ_fail_and_no_call_is_spent_on_that(fault):
    assert finding_of().passed
    assert not finding_of(**fault).passed and len(finding_of(**fault).wanted) == 0


def test_an_unsure_evidence_fails_and_asks_for_the_least_known_draws():
    finding = finding_of(surrogates=0.6)
    assert not finding.passed and (in_sds(finding.wanted)[:, 0] > 2).all()
