import hashlib
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import platformdirs
import pytest

from risa_torch.datasets import german_credit, load_german_credit
from risa_torch.errors import InputError

# Two invented loans in UCI's layout.
TEXT = (
    "A12 7 A30 A41 1234 A62 A71 3 A91 A102 1 A122 33 A141 A151 1 A171 2 A191 A202 2\n"
    "A13 20 A31 A49 987 A63 A72 1 A94 A103 2 A123 58 A142 A153 3 A174 1 A192 A201 1\n"
)


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A loopback stand-in for UCI, with TEXT as the expected file and an empty cache."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests += 1
            self.send_response(site.status)
            self.end_headers()
            self.wfile.write(site.body)

        def log_message(self, *arguments):
            pass

    site = HTTPServer(("127.0.0.1", 0), Handler)
    site.requests, site.status, site.body, site.cache = 0, 200, TEXT.encode(), tmp_path / "cache"
    monkeypatch.delenv("RISA_DATA_DIR", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(german_credit, "_URL", f"http://127.0.0.1:{site.server_port}/german.data")
    monkeypatch.setattr(german_credit, "_SHA256", hashlib.sha256(TEXT.encode()).hexdigest())
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: site.cache)
    threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
    yield site
    site.shutdown()
    site.server_close()


@pytest.mark.skipif(not os.environ.get("RISA_DATA_DIR"), reason="set RISA_DATA_DIR to german.data's folder")
def test_the_real_file_has_its_published_counts():
    loans = load_german_credit()
    assert loans.shape == (1000, 21)
    assert loans["default"].sum() == 300
    assert loans[["duration", "amount", "age"]].max().tolist() == [72, 18424, 75]


def test_the_file_is_downloaded_once(server):
    first, second = load_german_credit(), load_german_credit()
    assert server.requests == 1
    assert first.equals(second)
    columns = ["checking_account", "duration", "amount", "housing", "telephone", "default"]
    assert first.loc[0, columns].tolist() == ["A12", 7, 1234, "A151", "A191", True]


def test_a_wrong_download_is_refused_and_not_cached(server):
    server.body = TEXT.replace("987", "988").encode()
    with pytest.raises(InputError, match=r"download.*SHA-256.*RISA_DATA_DIR"):
        load_german_credit()
    assert not server.cache.exists()


def test_an_http_error_is_named(server):
    server.status = 404
    with pytest.raises(InputError, match=r"404.*RISA_DATA_DIR"):
        load_german_credit()


def test_being_offline_names_the_remedy(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match=r"offline.*RISA_DATA_DIR"):
        load_german_credit()


def test_a_path_a_folder_or_the_variable_needs_no_download(server, tmp_path, monkeypatch):
    (tmp_path / "german.data").write_text(TEXT)
    loaded = [load_german_credit(tmp_path / "german.data"), load_german_credit(str(tmp_path))]
    monkeypatch.setenv("RISA_DATA_DIR", str(tmp_path))
    assert [frame["age"].tolist() for frame in [*loaded, load_german_credit()]] == [[33, 58]] * 3
    assert server.requests == 0


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(" ", "\t").encode("utf-16"),
        ("\n" + TEXT.replace(" ", ";").rstrip()).encode(),
    ],
    ids=["windows", "utf16", "semicolons"],
)
def test_a_copy_saved_in_another_layout_reads_the_same(server, tmp_path, content):
    (tmp_path / "copy.txt").write_bytes(content)
    assert load_german_credit(tmp_path / "copy.txt").equals(load_german_credit())


def test_a_cut_file_is_refused_with_its_line(server, tmp_path):
    (tmp_path / "german.data").write_text(TEXT[:-8])
    with pytest.raises(InputError, match="line 2 has 19 fields, not 21"):
        load_german_credit(tmp_path)


def test_a_folder_without_the_file_is_an_error_and_no_download(server, tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*german\.data"):
        load_german_credit(tmp_path)
    assert server.requests == 0
