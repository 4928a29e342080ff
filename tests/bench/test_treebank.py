import pytest

from bench.problems import treebank

TEXT = "New York\tPROPN\nsleeps\tVERB\n\n\ncafé NOUN\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.quick
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "tags").write_text(TEXT, encoding, newline=newline)
    assert treebank.read(tmp_path / "tags") == [
        (("New York", "sleeps"), ("PROPN", "VERB")),
        (("café",), ("NOUN",)),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [(TEXT.encode("cp1252"), "line 5, is not UTF-8"), (b"a\tDET\nword\n", "line 2: expected")],
)
@pytest.mark.quick
def test_a_bad_file_names_its_line(tmp_path, content, message):
    (tmp_path / "tags").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        treebank.read(tmp_path / "tags")
