"""Passwords in servers' URLs stay out of messages."""

import pytest

from telcocdn.errors import InputError
from telcocdn.formats.site_plan import server_url, without_password


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("http://host:80/path", "http://host:80/path"),
        ("http://ann@host:80", "http://ann@host:80"),
        ("https://ann:secret@[::1]:80/path", "https://ann:***@[::1]:80/path"),
        ("http://:secret@host", "http://:***@host"),
        ("http://ann:s@e/c:r#e?t\n@host", "http://ann:***@host"),
        ("ann:secret@host:80", "ann:***@host:80"),
        ("ann:/secret@host:80", "ann:***@host:80"),
        ("htp://ann:secret@host", "htp:***@host"),
    ],
)
def test_a_password_is_hidden(url, shown):
    assert without_password(url) == shown


@pytest.mark.parametrize("url", ["ann:secret@host", "http://ann:secret#@host", "http://a:secret@["])
def test_the_error_for_a_malformed_url_hides_its_password(url):
    with pytest.raises(InputError, match="percent-encode the password") as error:
        server_url(url)
    assert "secret" not in str(error.value)
