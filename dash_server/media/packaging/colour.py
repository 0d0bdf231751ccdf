"""Colour descriptions, and the filters that turn HDR into SDR. Codes are those of ITU-T H.273."""

from collections.abc import Iterator
from typing import NamedTuple

BT709, UNSPECIFIED = 1, 2
_BT601_MATRICES, _PQ, _HLG = (5, 6), 16, 18

# From a signal in register 0 to nits, after ITU-R BT.2100; for HLG, on a display of 1,000 nits.
_NITS = {
    _PQ: "10000*pow(max(st(0,pow(ld(0),1/78.84375))-0.8359375,0)"
    "/(18.8515625-18.6875*ld(0)),1/0.1593017578125)",
    _HLG: "1000*pow(if(lt(ld(0),0.5),ld(0)*ld(0)/3,"
    "(exp((ld(0)-0.55991073)/0.17883277)+0.28466892)/12),1.2)",
}
_REFERENCE_WHITE_NITS = 203  # ITU-R BT.2408
# Light up to half of reference white is kept, and all the rest is rolled off into the other half.
_ROLL_OFF = "if(lt(ld(0),0.5),ld(0),1-0.25/ld(0))"
_BT2020_TO_BT709 = (  # ITU-R BT.2407
    "rr=1.6605:rg=-0.5876:rb=-0.0728:gr=-0.1246:gg=1.1329:gb=-0.0083:br=-0.0182:bg=-0.1006:bb=1.1187"
)


class Colour(NamedTuple):
    """A picture's colour description."""

    matrix: int
    primaries: int
    transfer: int

    @property
    def is_hdr(self) -> bool:
        return self.transfer in _NITS

    def for_players(self) -> "Colour":
        """Return the nearest description that any H.264 player shows correctly."""
        if self.is_hdr:
            return Colour(BT709, BT709, BT709)
        is_usual = self.matrix in (UNSPECIFIED, *_BT601_MATRICES)
        return self if is_usual else self._replace(matrix=BT709)


def tone_mapping(colour: Colour) -> Iterator[str]:
    """Yield the filters that take an HDR picture to BT.709 in RGB.

    The scaler could do it too, but takes seconds to set up and makes white grey.
    """
    yield "format=gbrp16le"
    light = f"st(0,{_NITS[colour.transfer]}/{_REFERENCE_WHITE_NITS})"
    yield _for_each_channel(f"st(0,val/maxval);{light};{_ROLL_OFF}")
    if colour.primaries != BT709:
        yield f"colorchannelmixer={_BT2020_TO_BT709}"
    yield _for_each_channel("pow(val/maxval,1/2.4)")
    yield "setparams=color_primaries=bt709:color_trc=bt709"


def _for_each_channel(share: str) -> str:
    return "lutrgb=" + ":".join(f"{channel}=maxval*({share})" for channel in "rgb")
