"""Files as spreadsheets and exports save them."""

import pytest

from keytoll_ops.importer.reader import UnreadableFile, read

PLAIN = "email,tier,api_key,name\nann@example.com,pro,007,Åsa\n"
ROW = {"email": "ann@example.com", "tier": "pro", "api_key": "007", "name": "Åsa"}


@pytest.mark.parametrize(
    ("raw", "line"),
    [
        (PLAIN.encode("utf-8-sig"), 2),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), 2),
        (PLAIN.replace("\n", "\r").encode(), 2),
        (f"sep=;\n{PLAIN.replace(',', ';')};;;\n".encode(), 3),
        (f"Customers, May\n\n{PLAIN}".encode(), 4),
        ('E-mail,Tier,API Key,Name,\n\nann@example.com\xa0, pro,="007", "Åsa",\n'.encode(), 3),
        ('\n{"email":"ann@example.com","tier":"pro","api_key":"007","name":"Åsa"}'.encode(), 2),
    ],
)
def test_a_row_is_read_the_same_and_keeps_its_line(raw, line):
    table = read(raw, None)
    assert (table.rows, table.bad_rows) == ([(line, ROW)], [])


def test_a_code_page_is_not_guessed():
    with pytest.raises(UnreadableFile, match=r"Line 2 .* --encoding"):
        read(PLAIN.encode("cp1252"), None)
    assert read(PLAIN.encode("cp1252"), "cp1252").rows == [(2, ROW)]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"\n", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b'[{"email": 1}]', "JSON array"),
        (b"ann@example.com,pro,secret", "no header"),
        (b"email,tier\n", "no column api_key or key_sha256"),
        (b"email,tier,api_key,API key\n", "api_key twice"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(raw, cause):
    with pytest.raises(UnreadableFile, match=cause):
        read(raw, None)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f'{PLAIN}b@example.com,pro,1,"Two\nlines"\nc@example.com,pro,2,Doe, Jo\n', 5),
        (f'{PLAIN}b@example.com,pro,1,"Open\nc@example.com,pro,2,Jo\n', 3),
        ('{"email": "a"}\n{"email": \n', 2),
        ('{"email": "a"}\n{"api_key": ["a"]}\n', 2),
    ],
)
def test_a_row_that_has_slipped_is_bad(text, line):
    assert [row.line for row in read(text.encode(), None).bad_rows] == [line]
