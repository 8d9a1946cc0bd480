"""Which lines of a dotenv file a stand-in shows, however the file was saved."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from osrsandbox.aci.secrets.dotenv import public_lines


def shown(raw):
    return public_lines(raw if isinstance(raw, bytes) else raw.encode(), lambda name: name.startswith("VITE_"))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_any_encoding_reads_alike(codec, mark, newline):
    text = newline.join(["VITE_A=é", "DB=dummy", "export VITE_B = 'b c'", "", 'VITE_C="c"'])
    assert shown((mark + text).encode(codec)) == "VITE_A=é\nexport VITE_B = 'b c'\nVITE_C=\"c\"\n".encode()


@pytest.mark.parametrize(
    "text, expected",
    [
        ("", ""),
        ("VITE_A=\nVITE_B=a#b\nVITE_C=two words", "VITE_A=\nVITE_B=a#b\nVITE_C=two words\n"),
        ("VITE_A=https://h/?a=1&b=2\n", "VITE_A=https://h/?a=1&b=2\n"),
        ("VITE_A=1 # was dummy\n#VITE_B=dummy\n# it's\nVITE_C='c'  # dummy\n", "VITE_A=1\nVITE_C='c'\n"),
        ('VITE_A="one\ntwo=="\nB=dummy\n', 'VITE_A="one\ntwo=="\n'),
        ('KEY="one\nVITE_A=dummy\nthree"\nVITE_B=1\n', "VITE_B=1\n"),
        ("KEY='one\nVITE_A=dummy\n'\nK=`\nVITE_A=dummy\n`\nVITE_B=1\n", "VITE_B=1\n"),
        ('KEY="a\\"\nVITE_A=dummy\n"\nVITE_B=1', "VITE_B=1\n"),
        ("A='x\\'\nB='one\nVITE_A=dummy\n'\n", ""),
        ('KEY="""\nVITE_A=dummy\n"""\n', ""),
        ("KEY=one\\\nVITE_A=dummy\nVITE_B=1\n", "VITE_B=1\n"),
        ("KEY<<END\nVITE_A=dummy\nEND\n", ""),
        ('KEY="never closed\nVITE_A=dummy\n', ""),
        ('VITE_A="forgotten\nKEY="dummy"\n', ""),
        ('VITE_A="forgotten\nKEY=dummy\nVITE_B=b"\n', ""),
        ('VITE_A="forgotten\n# old key: dummy\nVITE_B: b"\n', ""),
        ("export VITE_A=1 KEY=dummy\nVITE_B=1;KEY=dummy\nVITE_C=1\u2028KEY=dummy\n", ""),
        ("VITE_A=1\\\nKEY=dummy\n", ""),
        ("KEY=it's\nVITE_A=1\n", "VITE_A=1\n"),
        ("MY_VITE_A=dummy\nvite_a=dummy\nKEY=VITE_A=dummy\n", ""),
    ],
)
def test_only_whole_public_lines_are_shown(text, expected):
    assert shown(text).decode() == expected


def test_mixed_and_old_encodings_give_nothing_away():
    assert shown(b"VITE_A=caf\xe9\nKEY=\xe9dummy\n") == b"VITE_A=caf\xe9\n"
    assert shown(b"VITE_A=1\nVITE_B=2" + "KEY=dummy\n".encode("utf-16")) == b"VITE_A=1\n"
    assert shown("VITE_A=1\nVITE_B=2".encode("utf-16") + b"KEY=dummy-and-more\r\n") == b"VITE_A=1\n"
    assert shown(bytes(range(256)) * 9) == b""


values = st.lists(st.sampled_from(["\n", "\nVITE_X=dummy", "dummy", " #", "=", " ", "'", "`"])).map("".join)


@given(st.lists(values, max_size=4))
def test_no_part_of_a_quoted_secret_is_shown(secrets):
    text = "".join(f'VITE_{number}=1\nKEY="{secret}"\n' for number, secret in enumerate(secrets))
    assert shown(text).decode() == "".join(f"VITE_{number}=1\n" for number in range(len(secrets)))
