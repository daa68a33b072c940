import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pandas as pd
import pytest

from risa_torch.data import memory
from risa_torch.errors import InputError
from risa_torch.reading import compressed

TEXT = b"time,died\n1.5,1\n2,0\n"


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def from_a_mac(content):
    return zipped({"data/": b"", "data/t.csv": content, "__MACOSX/data/._t.csv": b"\0"})


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, from_a_mac])
def test_a_compressed_table_is_read_and_a_damaged_one_is_named(read, pack, monkeypatch):
    assert read(pack(TEXT))["time"].tolist() == [1.5, 2]
    with pytest.raises(InputError, match=r"damaged|not a sound"):
        read(pack(TEXT)[:-12])
    monkeypatch.setattr(compressed, "_HELD", 5)  # so that it is measured first
    assert read(pack(TEXT))["time"].tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"a.csv": TEXT, "b.csv": TEXT}, "holds 'a.csv', 'b.csv'"),
        ({"mimetype": b"", "content.xml": b""}, "OpenDocument"),
        ({"xl/workbook.xml": b'<workbook xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main"/>'}, "Strict"),
        ({"a.zip": zipped({"a.csv": TEXT})}, "holds another"),
    ],
)
def test_other_archives_get_the_true_cause(read, members, words):
    with pytest.raises(InputError, match=words):
        read(zipped(members))


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        from_a_mac,
        lambda content: zipped({"[Content_Types].xml": b"", "xl/worksheets/sheet1.xml": content}),
        lambda content: pd.DataFrame({"a": [content.decode()]}).to_parquet(compression="gzip"),
    ],
)
def test_a_file_that_expands_past_the_limit_is_refused_without_being_held(read, pack, monkeypatch):
    for name, value in {"LEAST_LIMIT": 2**23, "_BLOCK": 2**16, "_HELD": 2**18}.items():
        monkeypatch.setattr(compressed, name, value)
    content = pack(b"0" * 2**24)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"expands to more than .* over 100 times"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text_that_the_memory_cannot_hold_is_refused_before_it_is_split(read, pack, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**26)
    with pytest.raises(InputError, match=r"would take about 0.1 GiB of memory.*Export only"):
        read(pack(b"time,died\n" + b"1,0\n" * 2**21))


def test_a_very_long_cell_is_read(read):
    note = "word " * 40_000
    table = read(f'time,note,died\n1,"{note}x",1\n2, "short",0\n'.encode())
    assert table["note"].tolist() == [f"{note}x", "short"]
