"""A small crafted pickle or skops file is rejected after little work and in little memory."""

import io
import json
import lzma
import os
import pickle
import tracemalloc

import numpy as np
import pytest

from functree.core.errors import InputError
from functree.model_io.artifacts import open_model
from functree.tables import Limits
from tests.unit.model_io.test_artifacts import build_zip
from tests.unit.model_io.test_untrusted_files import Payload

MAX_PEAK_BYTES = 100 * 10**6
FUZZ_ITERATIONS = int(os.environ.get("FUZZ", "60"))
RECONSTRUCT, FROM_BUFFER = np.zeros(1).__reduce__()[0], np.zeros(1).__reduce_ex__(5)[0]


class ObjectArray:
    """Pickled as an array of ``items``, which several of these can share."""

    def __init__(self, items):
        self.items = items

    def __reduce__(self):
        state = (1, (len(self.items),), np.dtype(object), False, self.items)
        return RECONSTRUCT, (np.ndarray, (0,), b"b"), state


def make_shared_text():
    start = b"\x80\x02c_codecs\nencode\nq\x00X" + (10**6).to_bytes(4, "little") + b"x" * 10**6
    return start + b"\x85q\x01(" + b"h\x00h\x01R" * 1000 + b"l."


def make_shared_items():
    items = [None] * 30_000
    return pickle.dumps([ObjectArray(items) for _ in range(300)], 2)


def make_long_name():
    return b"\x80\x02cnumpy." + b"a" * 10**6 + b"\nB\nq\x00(" + b"h\x00)R" * 10_000 + b"l."


def make_skops(content, shape=None):
    """Return a skops file with ``content`` in a list or, with ``shape``, in an object array."""
    schema = {"__class__": "list", "__loader__": "ListNode", "content": content}
    if shape:
        shape = {"__loader__": "JsonNode", "content": json.dumps(shape)}
        schema |= {"__loader__": "NdArrayNode", "type": "json", "shape": shape}
    np.save(array := io.BytesIO(), np.array("x" * 250_000))
    members = {"text.npy": array.getvalue(), "zeros": bytes(10**6)}
    return build_zip({"schema.json": json.dumps(schema).encode()} | members)


TEXT_NODE = {"__loader__": "NdArrayNode", "type": "numpy", "file": "text.npy"}
BYTES_NODE = {"__loader__": "BytesNode", "file": "zeros"}
CRAFTED_FILES = {
    "shared text": (make_shared_text, "describes more than"),
    "shared items": (make_shared_items, "describes more than"),
    "long name": (make_long_name, "name of more than 500 characters"),
    "many opcodes": (lambda: b"\x80\x02]" + b"]a" * 10**6 + b".", "opcodes"),
    "large bytes": (lambda: pickle.dumps(bytes(10**7)), "1,000 times its size"),
    "skops shared file": (lambda: make_skops([TEXT_NODE] * 4000), "describes more than"),
    "skops shared rows": (lambda: make_skops([BYTES_NODE] * 200, [200, 10**6]), "row is not a list"),
}


def measure_open_model(content):
    """Open ``content``, and return the resulting error or None, and the peak memory in bytes."""
    tracemalloc.start()
    try:
        open_model(content, None, Limits())
    except InputError as error:
        return error, tracemalloc.get_traced_memory()[1]
    else:
        return None, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", CRAFTED_FILES)
def test_small_crafted_file_is_rejected_in_bounded_memory(name):
    make_content, expected_message = CRAFTED_FILES[name]
    content = lzma.compress(make_content(), preset=1)
    assert len(content) < 2500
    error, peak_bytes = measure_open_model(content)
    assert expected_message in str(error)
    assert peak_bytes < MAX_PEAK_BYTES


@pytest.mark.parametrize("buffer", [np.array([[], {}], object), np.zeros(2), [1, 2]])
def test_only_bytes_are_accepted_as_the_buffer_of_an_array(buffer):
    content = pickle.dumps(Payload(FROM_BUFFER, buffer, np.dtype("u8"), (2,), "C"))
    with pytest.raises(InputError, match="buffer is not bytes"):
        open_model(content, None, Limits())


CALLABLES = [
    *("numpy dtype", "numpy ndarray", "numpy._core.multiarray _reconstruct", "_codecs encode"),
    *("numpy._core.numeric _frombuffer", "numpy._core.multiarray scalar", "builtins bytearray"),
    *("numpy _ufunc_reconstruct", "copyreg _reconstructor", "copyreg __newobj__", "main Model"),
    *("dill _load_type", "dill _create_array", "cloudpickle _make_function", "builtins getattr"),
    *("pandas _new_Index", "pandas ArrowStringArray", "pandas __pyx_unpickle_NDArrayBacked"),
    *("joblib NumpyArrayWrapper", "sklearn.tree DecisionTreeRegressor"),
]
LITERALS = [None, True, -1, 0, 2, 2**70, 0.5, "O8", "u8", "U1", "F", "data", b"", bytes(16), (2,)]
LITERALS += [np.dtype("f8"), np.dtype("O"), np.zeros(2), np.array(["a", None]), np.zeros((0, 9))]


def draw_opcodes(rng, depth):
    """Return the opcodes of a random value, which may be a call or refer to an earlier value."""

    def draw_items():
        return b"(" + b"".join(draw_opcodes(rng, depth - 1) for _ in range(rng.integers(5)))

    kind = rng.integers(7 if depth else 2)
    if kind < 2:
        return pickle.dumps(LITERALS[rng.integers(len(LITERALS))], 3)[2:-1]
    name = b"c" + rng.choice(CALLABLES).replace(" ", "\n").encode() + b"\n"
    if kind == 2:
        return rng.choice([name, b"h\xff"], p=[0.8, 0.2])
    if kind == 3:
        return draw_items() + b"lq\xff"
    state = b"(Vdata\n" + draw_opcodes(rng, depth - 1) + b"d" if kind == 5 else draw_items() + b"t"
    return name + draw_items() + b"tRq\xff" + (b"" if kind == 4 else state + b"b")


def test_random_pickle_is_parsed_or_rejected_in_bounded_memory():
    rng, codes = np.random.default_rng(0), set()
    for _ in range(5 * FUZZ_ITERATIONS):
        model = b"csklearn.tree\nDecisionTreeRegressor\n)\x81"
        content = b"\x80\x03]q\xff0(" + model + draw_opcodes(rng, rng.integers(4)) + b"l."
        error, peak_bytes = measure_open_model(content)
        assert peak_bytes < MAX_PEAK_BYTES
        codes.add(error and error.code)
    assert codes == {None, "damaged_model", "pickled_model"}
