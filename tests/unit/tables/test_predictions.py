import pytest

from functree.tables import read_predictions


@pytest.fixture
def prediction_reader(tmp_path):
    def read_frame(content, row_count=3):
        (tmp_path / "predictions").write_text(content)
        return read_predictions(tmp_path / "predictions", row_count).frame

    return read_frame


@pytest.mark.parametrize(
    "content",
    [
        "0.25\n0.05\n1.5\n",
        "p\n0.25\n0.05\n1.5\n\n\n",
        "0\n0.25\n0.05\n1.5\n",
        ",0\n0,0.25\n1,0.05\n2,1.5\n",
        "# p\n2.5e-01\n5.0e-02\n1.5e+00\n",
        "0,25\n0,05\n1,5\n",
        "p\n0,25\n0,05\n1,5\n",
        "[0.25, 0.05, 1.5]",
        '{"predictions": [0.25, 0.05, 1.5]}',
    ],
)
def test_one_prediction_per_row_is_read_with_or_without_a_header(prediction_reader, content):
    assert prediction_reader(content).rows() == [(0.25,), (0.05,), (1.5,)]


def test_row_count_distinguishes_a_leading_zero_from_a_pandas_header(prediction_reader):
    assert prediction_reader("0\n0.5\n0.7\n").rows() == [(0,), (0.5,), (0.7,)]
    assert prediction_reader("0\n1\n0\n1\n").rows() == [(1,), (0,), (1,)]
    assert prediction_reader("0\n1\n0\n").rows() == [(0,), (1,), (0,)]
    assert prediction_reader("0\n0,5\n0,7\n", row_count=2).rows() == [(0.5,), (0.7,)]
    assert prediction_reader("1\n0,5\n0,7\n").rows() == [(1,), (0.5,), (0.7,)]
    assert prediction_reader("0,1\n0,5\n0,7\n").rows() == [(0.1,), (0.5,), (0.7,)]
    assert prediction_reader("0,5\n1\n0,07\n").rows() == [(0.5,), (1,), (0.07,)]
    assert prediction_reader("7\n1\n0\n1\n").height == 4


@pytest.mark.parametrize(
    "content",
    [
        "0.2,0.8\n1,0\n",
        "0,1\n0.2,0.8\n1.0,0.0\n",
        "no,yes\n0.2,0.8\n1,0\n",
        "2e-01 8e-01\n1e+00 0e+00\n",
        "[[0.2, 0.8], [1, 0]]",
        '{"predictions": [[0.2, 0.8], [1, 0]]}',
    ],
)
def test_class_probabilities_keep_their_columns(prediction_reader, content):
    assert prediction_reader(content, row_count=2).rows() == [(0.2, 0.8), (1, 0)]


def test_indicators_of_two_classes_are_not_decimal_commas(prediction_reader):
    assert prediction_reader("1,0\n0,1\n1,0\n").width == 2


@pytest.mark.parametrize("header", ["", "p\n"])
def test_an_empty_line_does_not_shift_the_predictions_below_it(prediction_reader, header):
    assert prediction_reader(header + "0.1\n\n0.3\n").rows() == [(0.1,), (None,), (0.3,)]
