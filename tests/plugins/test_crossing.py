"""A seeded sample of the crossing that `make corpus` runs in full."""

import random

import pytest

from crossing import cross, pairs


@pytest.mark.parametrize(("name", "kind", "task"), random.Random(0).sample(pairs(), 16))
def test_a_pair_is_skipped_with_a_reason_or_passes_the_checks(run, name, kind, task):
    cross(run, name, kind, task)
