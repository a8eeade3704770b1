import pytest

from functree.core.errors import InputError
from functree.core.names import format_list, match_name


def test_exact_match_takes_precedence_over_case_insensitive_match():
    assert match_name("age", ["Age", "age"]) == "age"


def test_unique_match_ignores_case_whitespace_and_unicode_normalization():
    assert match_name(" GRO\u0308SSE ", ["Größe", "Preis"]) == "Größe"


def test_ambiguous_name_error_lists_both_matches():
    with pytest.raises(InputError, match="'Age', 'age'"):
        match_name("AGE", ["Age", "age"])


def test_nearest_name_is_suggested_but_not_accepted():
    with pytest.raises(InputError, match=r"no feature 'bill length'\. Did you mean 'bill_length'"):
        match_name("bill length", ["species", "bill_length"], "feature")


def test_comma_separated_names_get_a_hint():
    with pytest.raises(InputError, match="repeat the parameter"):
        match_name("hr, temp", ["hr", "temp"])


def test_name_list_is_truncated_to_one_line():
    text = format_list(["a\nb" * 1000] * 4000)
    assert len(text) < 2000
    assert "\n" not in text
    assert text.endswith("and 3,988 more")
