"""One small network and one small log, in each format that telcocdn reads.

Zürich --- 10 Gbps --- Bern --- 2.5 Gbps --- Genève
"""

import json

PLACES = {"Zürich": (47.37, 8.54), "Bern": (46.95, 7.45), "Genève": (46.2, 6.14)}
LINKS = [(0, 1, 10_000), (1, 2, 2500)]
_NAMES = list(PLACES)
_NODES = [(number, name, *place) for number, (name, place) in enumerate(PLACES.items())]


def _each(pattern, rows):
    return "".join(pattern.format(*row) for row in rows)


_NAMED = [(_NAMES[a], _NAMES[b], mbps) for a, b, mbps in LINKS]
NETWORKS = {
    "net.gml": "graph [\n"
    + _each('  node [\n id {} label "{}" Latitude {} Longitude {} ]\n', _NODES)
    + _each("  edge [ source {} target {} LinkSpeedRaw {}000000.0 ]\n", LINKS)
    + "]\n",
    "net.graphml": '<?xml version="1.0"?>\n<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    + _each(
        '<key id="d{}" attr.name="{}"/>\n',
        enumerate(["label", "Latitude", "Longitude", "LinkSpeedRaw"]),
    )
    + '<graph edgedefault="undirected">\n'
    + _each(
        '<node id="{}"><data key="d0">{}</data><data key="d1">{}</data>'
        '<data key="d2">{}</data></node>\n',
        _NODES,
    )
    + _each('<edge source="{}" target="{}"><data key="d3">{}000000</data></edge>\n', LINKS)
    + "</graph></graphml>\n",
    "sndlib.txt": "?SNDlib native format; type: network; version: 1.0\n"
    + "META (\n unit = MBITPERSEC\n)\nNODES (\n"
    + _each("  {1} ( {3} {2} )\n", _NODES)
    + ")\nLINKS (\n"
    + _each("  L ( {} {} ) {}.00 0.00 0.00 0.00 ( 40000.00 3.00 )\n", _NAMED)
    + ")\nDEMANDS (\n  D ( Bern Zürich ) 1 7.00 UNLIMITED\n)\n",
    "sndlib.xml": '<network xmlns="http://sndlib.zib.de/network">\n'
    + '<meta><unit>MBITPERSEC</unit></meta><networkStructure><nodes coordinatesType="geographical">'
    + _each('\n<node id="{1}"><coordinates><x>{3}</x><y>{2}</y></coordinates></node>', _NODES)
    + "</nodes><links>\n"
    + _each(
        "<link><source>{}</source><target>{}</target>"
        "<preInstalledModule><capacity>{}</capacity></preInstalledModule></link>\n",
        _NAMED,
    )
    + "</links></networkStructure></network>\n",
    "net.json": json.dumps(
        {
            "nodes": [{"id": n, "name": name, "pos": [x, y]} for n, name, y, x in _NODES],
            "links": [{"source": a, "target": b, "capacity": f"{c} Mbps"} for a, b, c in LINKS],
        },
        indent=1,
    ),
    "net.dot": "graph {\n  graph [rankdir=LR]\n"
    + _each('  {} [label="{}", lat={}, lon={}]\n', _NODES)
    + _each('  {} -- {} [capacity="{} Mbps"];\n', LINKS)
    + "}\n",
    "net.graph": "NODES 3\nlabel x y\n"
    + _each("{1} {3} {2}\n", _NODES)
    + "\nEDGES 2\nlabel src dest weight bw delay\n"
    + _each("e {} {} 1 {}000 475\n", LINKS),
    "links.csv": "a,b,capacity (Mbps)\n" + _each("{},{},{}\n", _NAMED),
}
ROCKETFUEL = {
    "1.cch": "1 @Bern,+CH + bb (2) &1 -> <2> <9> {-5} =a.example r0\n"
    "2 @Basel,+CH (1) -> <1> =b.example r0\n-5 =x.example r1\n",
    "latencies.intra": "Bern1 Basel2 3\nBasel2 Bern1 3\n",
}

NOON_S = 1_894_795_200  # date -u -d '2030-01-16 12:00' +%s
REQUESTS = [
    (7, "192.0.2.1", "/a.mp4", 1000),
    (0, "198.51.100.7", "/b.mp4", 250),
    (30, "2001:db8::1", "/a.mp4", 1000),
]
"""Seconds after noon, client, URL and bytes."""

LOGS = {
    "combined.log": _each(
        '{1} - - [16/Jan/2030:13:00:{0:02} +0100] "GET {2} HTTP/1.1" 200 {3} "-" "a \\"b\\""\n',
        REQUESTS,
    ),
    "squid.log": _each(
        "18947952{0:02}.000    12 {1} TCP_MISS/200 {3} GET {2} - HIER_DIRECT/192.0.2.9 video/mp4\n",
        REQUESTS,
    ),
    "cloudfront.txt": "#Version: 1.0\n"
    "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs-uri-stem sc-status\n"
    + _each("2030-01-16\t12:00:{0:02}\tZRH1\t{3}\t{1}\tGET\t{2}\t200\n", REQUESTS),
    "own.jsonl": _each(
        '{{"version":1,"time":"2030-01-16T12:00:{0:02}.000+00:00","site":"west","client":"{1}",'
        '"peer":false,"method":"GET","url":"{2}","range":null,"status":200,"bytes":{3}}}\n',
        REQUESTS,
    ),
    "cloudflare.json": _each(
        '{{"ClientIP":"{1}","ClientRequestMethod":"GET","ClientRequestURI":"{2}",'
        '"EdgeResponseBytes":{3},"EdgeResponseStatus":200,'
        '"EdgeStartTimestamp":18947952{0:02}000000000}}\n',
        REQUESTS,
    ),
    "trace.csv": "time,client,object,size\n" + _each("2030-01-16 12:00:{:02},{},{},{}\n", REQUESTS),
}
