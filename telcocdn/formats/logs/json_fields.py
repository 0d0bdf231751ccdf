"""The names that servers and CDNs give to a request's fields in their JSON logs."""

FIELDS: dict[str, list[str]] = {
    name: titles.lower().split()
    for name, titles in {
        "time": """
            EdgeStartTimestamp EdgeEndTimestamp reqTimeSec msec time_iso8601 timestamp @timestamp
            time_local time_start start_time ts datetime time
        """,
        "date": "date",
        "object": """
            ClientRequestURI ClientRequestPath reqPath request.uri request_uri url request_url
            request uri path object cs-uri-stem
        """,
        "query": "queryStr query_string args request_query query cs-uri-query",
        "host": "ClientRequestHost reqHost request.host http_host host",
        "size": """
            EdgeResponseBodyBytes response_body_size resp_body_size body_bytes_sent size bytes
            EdgeResponseBytes totalBytes bytes_sent sc-bytes
        """,
        "method": """
            ClientRequestMethod reqMethod request.method request_method method http_method verb
            cs-method
        """,
        "status": "EdgeResponseStatus statusCode response_status status status_code sc-status",
        "range": """
            resp_headers.Content-Range ResponseHeaders.content-range sent_http_content_range
            request.headers.Range RequestHeaders.range http_range range
        """,
        "client": """
            ClientIP cliIP request.client_ip request.remote_ip request.remote_addr client_ip
            remote_addr remote_ip client c-ip
        """,
        "forwarded": """
            request.headers.X-Forwarded-For xForwardedFor http_x_forwarded_for x_forwarded_for
            x-forwarded-for forwarded_for http_x_real_ip
        """,
        "site": "site",
        # A server's `duration` is the time that it took to answer, and not the time watched.
        "duration": "",
        "representation": "representation",
        "source": "",
        "cache_control": """
            resp_headers.Cache-Control ResponseHeaders.cache-control sent_http_cache_control
            cache_control
        """,
        "pragma": "request.headers.Pragma RequestHeaders.pragma http_pragma pragma",
        "ttl": "maxAgeSec",
    }.items()
}
"""For each column, the fields that may hold it, best first and in lower case."""

WITH_HEADERS = frozenset(["edgeresponsebytes", "totalbytes", "bytes_sent", "sc-bytes"])
"""The sizes that include the response's headers."""

FOR_VIEWERS = {
    "clientrequestsource": ("eyeball", "1"),
    "fastly_is_edge": ("true", "1"),
    "ismidgress": ("0", "false"),
}
"""The values that these fields have for a viewer, and not for a CDN's own servers."""

WRITERS = {
    "Cloudflare": {"clientrequesturi", "clientrequestpath"},
    "Akamai": {"reqtimesec", "reqpath"},
    "Caddy": {"request.uri"},
    "Fastly": {"fastly_is_edge", "fastly_server", "response_body_size"},
    "nginx": {"body_bytes_sent", "remote_addr", "request_uri", "time_iso8601", "time_local"},
}
"""The fields that show who wrote a log."""
