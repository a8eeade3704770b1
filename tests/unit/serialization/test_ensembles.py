import base64
import json
import zlib

import numpy as np
import pytest

from functree.core.errors import InputError
from functree.serialization import ensembles
from functree.serialization.ensembles import deserialize_ensemble, serialize_ensemble
from tests.unit.effects import oracles
from tests.unit.ensembles.random_ensembles import make_random_ensemble, predict_reference

X = oracles.build_random_reference(np.random.default_rng(0), 40, 5).x
ENSEMBLE = make_random_ensemble(np.random.default_rng(0), tree_count=3, max_depth=3)


def encode_array(array):
    return base64.b64encode(zlib.compress(array.tobytes())).decode()


def test_ensemble_round_trips_through_json():
    restored = deserialize_ensemble(json.loads(json.dumps(serialize_ensemble(ENSEMBLE))), 5)
    np.testing.assert_array_equal(restored.predict(X), ENSEMBLE.predict(X))


def test_corrupted_arrays_are_rejected_or_form_complete_trees():
    rng, error_messages = np.random.default_rng(0), set()
    for _ in range(600):
        record, name = serialize_ensemble(ENSEMBLE), rng.choice(list(ensembles._DTYPES))
        array = ensembles._decode_array(record, name).copy()
        first_index, second_index = rng.integers(len(array), size=2)
        array[[first_index, second_index]] = array[[second_index, first_index]]
        if rng.random() < 0.3:
            array[first_index] = np.array(rng.choice([-2, -1, 0, 5, 99])).astype(array.dtype)
        record[name] = encode_array(array[: -1 if rng.random() < 0.1 else None])
        try:
            restored = deserialize_ensemble(record, 5)
        except InputError as error:
            error_messages.add(str(error))
        else:
            np.testing.assert_allclose(restored.predict(X), predict_reference(restored, X), atol=1e-12)
    assert len(error_messages) >= 7


def test_array_that_decompresses_beyond_the_limit_is_rejected(monkeypatch):
    monkeypatch.setattr(ensembles, "MAX_NODES", 1000)
    record = serialize_ensemble(ENSEMBLE) | {"nodes": encode_array(np.zeros(5000, np.int32))}
    with pytest.raises(InputError, match="`nodes` is unreadable or too large"):
        deserialize_ensemble(record, 5)
