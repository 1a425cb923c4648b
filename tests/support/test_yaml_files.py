import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from blochtrack import InputError
from blochtrack.support.yaml_files import MAX_BYTES, parse_yaml, read_yaml
from blochtrack.sweep.config.top_level import parse_study

NAMES = "2024_01", "1.10", "007", "1e3", "no", "true", "none", "0x10", "2024-01-05", "12", "1.5"


@pytest.mark.parametrize("name", NAMES)
def test_text_stays_as_typed(name):
    setup = f"{{detectors: [{{name: {name}, axis: z}}]}}"
    text = (
        f"{{name: {name}, kind: windows, tau: 1, setup: {setup}, sweep: {{detectors: [[{name}]]}}}}"
    )
    study = parse_study(parse_yaml(text))
    assert [study.name] == study.cases()[0].setup.names == [name]


@pytest.mark.parametrize(
    ("text", "tau"), [("010", 10), ("1e-3", 0.001), ("0x10", 16), ("+.5", 0.5)]
)
def test_numbers_are_those_of_yaml_1_2(text, tau):
    assert parse_study(parse_yaml(f"{{name: a, kind: windows, tau: {text}}}")).tau == [tau]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("kind: windows\ntau: 1:5", r"tau is '1:5'.*\{start: 1, stop: 5"),
        ("kind:\ntau: 1", "'kind' is missing"),
        ("kind: windows\ntau: 1\nwindow: [~]", "window has no value"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        parse_study(parse_yaml(f"name: a\n{keys}"))


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(30))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(3000))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rabi: " + "[" * 3000 + "]" * 3000, "values are nested over 40 deep"),
        (CHAIN, "nested over 40 deep"),
        (BOMB, "over 1000000 values"),
        ("a: &a [*a]", "nested over 40 deep"),
        ("a: !!python/tuple [1]", "tag"),
        ("a: &a {x: 1}\nb: {<<: *a, y: 1, y: 2}", "line 2: duplicate key 'y'"),
        ("a: 1\n---\na: 2", "second document"),
        ("#" * (MAX_BYTES + 1), "past the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_limits(tmp_path, text, words):
    (path := tmp_path / "s.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        read_yaml(path)


def test_merged_keys_yield_to_own_ones():
    text = "a: &a {x: 1, y: 1}\nb: &b {x: 2, z: 2}\nc: {y: 3, <<: [*a, *b]}"
    assert parse_yaml(text) == yaml.safe_load(text)


@given(
    st.recursive(
        st.none() | st.integers() | st.text(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text("ab1: ", min_size=1), inner),
    )
)
def test_what_is_dumped_comes_back(value):
    assert parse_yaml(yaml.safe_dump({"key": value})) == {"key": value}


def test_a_code_page_that_cannot_be_told_is_refused_outside_comments(tmp_path):
    (path := tmp_path / "s.yaml").write_bytes("# кубит\nname: q\n".encode("cp1251"))
    assert read_yaml(path) == {"name": "q"}
    path.write_bytes("name: кубит\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 1: .* Save the file as UTF-8"):
        read_yaml(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("title", ["0.5 µs", "Größe ± 1 °C", "“Jürgen” – 2"])
def test_letters_beyond_ascii(tmp_path, encoding, title):
    (path := tmp_path / "s.yaml").write_bytes(f"seed: 1\ntitle: {title}\n".encode(encoding))
    assert read_yaml(path) == {"seed": 1, "title": title}
