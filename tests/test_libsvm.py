import bz2
import gzip
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from examples.common.libsvm import DataError, fetch_data_set, find_data_set, read_libsvm

TEXT = "+1 1:0.5 3:2\n-1 2:-1\n+1 1:1e-1\n"
FEATURES, LABELS = [[0.5, 0, 2], [0, -1, 0], [0.1, 0, 0]], [1, -1, 1]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\n \n\n").encode(),
        TEXT.replace(" ", "\t").strip().encode(),
        TEXT.replace("\n", " # café\n").encode("latin-1"),
        TEXT.replace("+1 ", "4 ").replace("-1 ", "2 ").encode(),
        TEXT.replace("-1 ", "0 ").encode(),
    ],
)
def test_every_spelling_gives_the_same_data(tmp_path, pack, content):
    path = tmp_path / "sample"
    path.write_bytes(pack(content))
    features, labels = read_libsvm(path)
    assert (features.tolist(), labels.tolist()) == (FEATURES, LABELS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"\n\n", "no data"),
        (b"1\n2\n", "no features"),
        (b"1 1:1\n1 1:2\n", "two label values are needed, found 1"),
        (b"1 1:1\n2 1:2\n3 1:3\n", "found 3: 1, 2, 3"),
        (b"1 1:1\n\nyes 1:2\n", "line 3 .*yes"),
        (b"label,x\n1,2\n", "line 1"),
        (b"1 1:1\n2 1:0,5\n", "line 2 .*0,5"),
        (b"1 2:1 1:1\n2 1:1\n", "line 1 .*sorted"),
        (b"1 1:1\n2 1:nan\n", "line 2 .*NaN"),
        (b"1 1:1\n2 99999999999999:1\n", "line 2"),
        (b"1 1:1\n2 9999999:1\n", "too large"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "damaged"),
        (bz2.compress(TEXT.encode())[:-9], "damaged"),
        (b"PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_anything_else_gets_one_line_that_names_the_cause(tmp_path, content, cause):
    path = tmp_path / "sample"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(DataError, match=f"sample: .*{cause}") as refusal:
        read_libsvm(path)
    assert "\n" not in str(refusal.value)


@pytest.fixture
def collection(tmp_path, monkeypatch):
    """A stand-in for the LIBSVM collection, on loopback."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "a9a").write_text(TEXT)
    (tmp_path / "portal").write_text("<html>Sign in</html>")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_a_data_set_is_fetched_once(tmp_path, collection):
    path = fetch_data_set(tmp_path / "cache", "a9a", collection)
    (tmp_path / "a9a").unlink()
    assert fetch_data_set(tmp_path / "cache", "a9a", collection) == path
    assert path.read_text() == TEXT


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["missing", "portal"])
def test_a_failed_fetch_says_where_to_get_the_file(tmp_path, collection, name):
    with pytest.raises(DataError, match=f"download {collection}{name} into a folder"):
        fetch_data_set(tmp_path / "cache", name, collection)
    with pytest.raises(DataError, match=f"holds no {name}"):
        find_data_set(tmp_path / "cache", name)
