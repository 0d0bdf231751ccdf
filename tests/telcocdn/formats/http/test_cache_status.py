from telcocdn.formats.http.cache_status import Served, read_served, served_headers


def test_headers_follow_rfc_9211():
    assert served_headers("a", Served("local", forwarded=False)) == {
        "Cache-Status": '"a"; hit; detail=local'
    }
    busy = Served("transcoded", True, True, True, 0.25, upstream='"b"; hit')
    assert served_headers("a", busy) == {
        "Cache-Status": '"b"; hit, "a"; fwd=uri-miss; collapsed; detail=transcoded; '
        "telcocdn-fallback",
        "Server-Timing": "transcode;dur=250.0",
    }
    assert read_served(served_headers("a", busy)) == busy._replace(upstream="")


def test_a_name_stays_a_name():
    headers = served_headers('Zürich"; hit, x\r\n', Served("peer"))
    assert headers["Cache-Status"].startswith('"Z%C3%BCrich%22%3B hit%2C x%0D%0A"; fwd')


def test_other_caches_headers():
    def source(value):
        return read_served({"Cache-Status": value}).source

    assert read_served({}).source == "origin"
    assert source('Far; hit, "Near; hit, "; fwd=uri-miss') == "origin"
    assert source("Far; fwd=miss, Near; hit; detail=MEMORY") == "local"
