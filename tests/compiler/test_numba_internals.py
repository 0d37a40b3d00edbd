"""What may change with a release of Numba or llvmlite is used in one module only."""

import re

import pytest

from codipas._compiler.numba_internals import OPAQUE_POINTERS
from codipas.agents import CRL1, Seat
from codipas.agents._runtime.kernel import Use, translate
from codipas.agents.base import learner_spec


def test_one_module_uses_numbas_internals_and_typed_pointers(sources):
    internal = re.compile(r"numba\.core|\.as_pointer\(|builder\.(gep|load|inttoptr)\(")
    found = [path.name for path in sources.values() if internal.search(path.read_text("utf-8"))]
    assert found == ["numba_internals.py"]


@pytest.mark.skipif(not OPAQUE_POINTERS, reason="this LLVM needs typed pointers")
def test_a_step_reaches_its_tables_through_opaque_pointers():
    text = str(translate(learner_spec(CRL1(), Seat(3, (0, 1), 0)), Use.MANY_GROUPS).module)
    assert "getelementptr inbounds double, ptr" in text
    assert not re.search(r"double>?\*", text)
