import hashlib
import subprocess
import tomllib
from pathlib import Path

import pytest

from functree.core.errors import InputError
from functree_service.jobs.keys import KeyRegistry, generate_key
from functree_workers.settings import Settings
from tests.support.harness import FUNCTREE_EXECUTABLE, build_environment

KEY, ENTRY = generate_key("dashboard", "risk", "read")
DIGEST = hashlib.sha256(KEY.encode()).hexdigest()
OTHER_KEY, OTHER_ENTRY = generate_key("other", "sales", "write")
ALLOWLIST = '[teams.risk]\nallowed_urls = ["s3://lake"]'


def load_keys(path, text, **settings):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return KeyRegistry(Settings(keys_file=path, **settings))


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        (ENTRY[:-10], "not TOML"),
        (f"{KEY}\n{ENTRY}", "line 1"),
        (ENTRY.encode("utf-16"), "UTF-8"),
        (ENTRY.replace(DIGEST, KEY), "sha256"),
        (ENTRY.replace("read", "owner"), "role"),
        (ENTRY.replace('team = "risk"\n', ""), "needs a team"),
        (ENTRY.replace('"risk"', '""'), "team"),
        (ENTRY.replace("[[keys]]", "[[key]]"), "did you mean 'keys'"),
        (ENTRY.replace("[[keys]]", "[keys]"), "headers"),
        (ENTRY.replace('role = "read"', 'role = "admin"').replace("team", "teem"), "'team'"),
        ("a = " + "[" * 100_000, "not TOML"),
        (ENTRY + ENTRY.replace("dashboard", "twin"), "twin is the same key as dashboard"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_invalid_entry_fails_startup_and_revokes_its_key_on_reload(tmp_path, caplog, text, expected_message):
    keys = load_keys(path := tmp_path / "keys.toml", ENTRY)
    with pytest.raises(InputError, match=expected_message) as error_info:
        load_keys(path, text)
    assert [keys.authenticate_key(KEY.encode()) for _ in range(2)] == [None, None]
    (log_message,) = [record.message for record in caplog.records if record.levelname == "ERROR"]
    assert str(path) in str(error_info.value) in log_message
    assert KEY not in log_message


@pytest.mark.parametrize(
    ("invalid_entry", "expected_message"),
    [
        (OTHER_ENTRY.replace("write", "wrote"), "keys[1]: role"),
        (OTHER_ENTRY.replace("sha256", "sha"), "did you mean 'sha256'"),
        (OTHER_ENTRY.replace('"sales"', "7"), "keys[1]: team"),
        (OTHER_ENTRY.replace("[[keys]]", "[[key]]"), "did you mean 'keys'"),
        (OTHER_ENTRY.replace("other", "dashboard"), "Two keys are named dashboard"),
        (OTHER_ENTRY + OTHER_ENTRY.replace("other", "copy"), "same key"),
        ("[teams.sales]\nallowed_url = []", "did you mean 'allowed_urls'"),
        ("[teams]\nsales = 1", "teams.sales"),
        ("[[teams]]", "[teams.NAME]"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_key_removal_applies_despite_an_invalid_entry(tmp_path, caplog, invalid_entry, expected_message):
    removed_key, removed_entry = generate_key("removed", None, "admin")
    keys = load_keys(path := tmp_path / "keys.toml", ENTRY + removed_entry + OTHER_ENTRY)
    path.write_text(ENTRY + invalid_entry)
    assert keys.authenticate_key(removed_key.encode()) is keys.authenticate_key(OTHER_KEY.encode()) is None
    assert keys.authenticate_key(KEY.encode()).team == "risk"
    assert expected_message in caplog.text


@pytest.mark.parametrize("replace_file", [lambda path: None, Path.mkdir, Path.touch])
def test_a_missing_unreadable_or_empty_file_revokes_the_named_keys(tmp_path, replace_file):
    keys = load_keys(path := tmp_path / "keys.toml", ENTRY, api_keys="unnamed")
    path.unlink()
    replace_file(path)
    assert keys.authenticate_key(KEY.encode()) is keys.authenticate_key(b"") is None
    assert keys.authenticate_key(b"unnamed").role == "admin"


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ('[teams.risk]\nallowed_urls = "s3://lake/a, s3://lake/c"', ["s3://lake/a", "s3://lake/c"]),
        ('[teams.risk]\nallowed_urls = ["s3://lake/a", "s3:/lake/b"]', ["s3://lake/a"]),
        ('[teams.risk]\nallowed_url = ["s3://lake/a"]', []),
        ("[teams.risk]\nallowed_urls = true", []),
        ('[teams.Risk]\nallowed_urls = ["s3://lake/a"]', []),
        ("", []),
    ],
)
def test_a_team_has_only_the_valid_urls_of_the_current_file(tmp_path, table, expected):
    keys = load_keys(path := tmp_path / "keys.toml", ENTRY + ALLOWLIST)
    assert keys.authenticate_key(KEY.encode()).team_urls == ["s3://lake"]
    path.write_text(ENTRY + table)
    assert keys.authenticate_key(KEY.encode()).team_urls == expected


def test_file_with_bom_crlf_and_uppercase_digest_is_accepted(tmp_path):
    text = ENTRY.replace(DIGEST, DIGEST.upper()).replace("\n", "\r\n").encode("utf-8-sig")
    assert load_keys(tmp_path / "keys.toml", text).authenticate_key(KEY.encode()).team == "risk"


def test_key_cannot_be_both_a_team_key_and_an_unnamed_key(tmp_path):
    with pytest.raises(InputError, match="same key as FUNCTREE_API_KEYS"):
        load_keys(tmp_path / "keys.toml", ENTRY, api_keys=KEY)


def test_each_team_and_each_unnamed_key_is_one_tenant(tmp_path):
    generated_keys = [generate_key(f"k{index}", team, "write") for index, team in enumerate(["risk", "risk", "sales"])]
    keys = load_keys(tmp_path / "keys.toml", "".join(entry for _, entry in generated_keys), api_keys="a,b")
    risk_caller, teammate, sales_caller, first_unnamed, second_unnamed = (
        keys.authenticate_key(key.encode()) for key in [*dict(generated_keys), "a", "b"]
    )
    assert risk_caller.tenant_id == teammate.tenant_id != sales_caller.tenant_id
    assert (
        first_unnamed.tenant_id,
        second_unnamed.tenant_id,
        second_unnamed.role,
        second_unnamed.team,
        second_unnamed.tenant_count,
    ) == (0, 1, "admin", None, 4)


@pytest.mark.integration
def test_the_command_prints_a_key_and_its_entry_but_never_writes_the_key_to_a_file(tmp_path):
    command = [FUNCTREE_EXECUTABLE, "key", "nightly", "--team", "risk", "--role", "write"]
    message, entry = subprocess.check_output(command, env=build_environment(), text=True).split("\n\n")
    digest = hashlib.sha256(message.split()[-1].encode()).hexdigest()
    expected_entry = {"name": "nightly", "team": "risk", "role": "write", "sha256": digest}
    assert tomllib.loads(entry) == {"keys": [expected_entry]}
    (path := tmp_path / "keys.toml").write_text(ALLOWLIST)
    with path.open("a") as file:
        key = subprocess.run(command, stdout=file, stderr=subprocess.PIPE).stderr.split()[-1]
    caller = KeyRegistry(Settings(keys_file=path)).authenticate_key(key)
    assert (caller.name, caller.team_urls) == ("nightly", ["s3://lake"])
