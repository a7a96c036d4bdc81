"""Whatever is done to a file, a reader gives a result or a ValueError that names it.

The samples are synthetic.
"""

import gzip
import io
import re
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.files import book_spec, credit_spec, spec
from jaxtensor.solvers.files.examples import examples
from jaxtensor.solvers.messages import naming

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TESTS = Path(__file__).parents[1]
WIDE = "Date,A,B\n2024-01-30,10.5,20\n2024-01-31,11,\n2024-02-01,10,21\n2024-02-02,12,22\n"
LONG = "Date,Ticker,Close,Adj Close\n" + "".join(f"2024-01-{d},A,{d},1{d}\n" for d in (15, 16, 17))
CHAIN = (
    "Last: 100.5,Date: 2024-01-15\nexpiry,strike,type,bid,ask,rate,date,spot\n"
    "2024-06-21,90,call,12,13,0.03,2024-01-15,100\n2024-06-21,95,put,2,2.5,0.03,2024-01-15,100\n"
)
SURFACE = "strike,days,vol,rate,spot\n90,30,0.25,0.03,100\n100,30,20%,0.03,100\n"
SPREADS = "Ticker,3Y,5Y,Recovery,Sector\nA,14.5,24,0.4,x\nB,5,11,40%,y\n"
TRANCHES = "T,attach,detach,upfront_pct,running_bp\n5,0,0.03,10,500\n5,0.03,0.06,,41\n"
ODD = ["", " ", "0", "-1", "1e999", "1e-999", "nan", "inf", "9" * 400, "1,5", "%", '"', "\u00e9"]
ODD += ["\n", "\0", "#", "[]", "[[1]]", "[1, 2]", "{}", "true", '"x"', "2024-02-30", "9999-12-31"]


def workbook():
    file = io.BytesIO()
    pd.read_csv(io.StringIO(WIDE)).to_excel(file, index=False)
    return file.getvalue()


def read_any_spec(path):
    found = spec.read_spec(path)
    with naming(path):
        return found if isinstance(found, spec.Spec) else credit_spec.credit_spec(found)


def uncommented(path):
    return re.sub(" *#.*", "", path.read_text(encoding="utf-8")).strip().encode()


CASES = {
    "wide": (js.read_prices, WIDE.encode()),
    "long": (js.read_prices, LONG.encode()),
    "gzip": (js.read_prices, gzip.compress(WIDE.encode(), mtime=0)),
    "xlsx": (js.read_prices, workbook()),
    "chain": (js.read_chain, CHAIN.encode()),
    "surface": (js.read_quotes, SURFACE.encode()),
    "spreads": (lambda path: js.read_spreads(path, 5), SPREADS.encode()),
    "tranches": (js.read_tranche_quotes, TRANCHES.encode()),
    "tensor": (jt.load, next(TESTS.rglob("tt.v1.safetensors")).read_bytes()),
    "policy": (js.load_policy, (TESTS / "solvers/saved/features.policy").read_bytes()),
    **{name: (read_any_spec, uncommented(path)) for name, path in examples().items()},
    "book": (book_spec.read_book, uncommented(examples()["book"])),
}


def damaged(data, random):
    """With a few words replaced, lines dropped or repeated, bytes changed, or the end cut off."""
    for _ in range(random.choice([1, 1, 2, 4])):
        kind, at = random.choice("wwwwwlbc"), random.randrange(len(data) + 1)
        words = list(re.finditer(rb"(?<== ).*|[^,\s=]+(?! =)(?=[,\n]|$)", data))
        if kind == "w" and words:
            start, end = random.choice(words).span()
            data = data[:start] + random.choice(ODD).encode() + data[end:]
        elif kind == "l":
            lines = data.split(b"\n")
            k = random.randrange(len(lines))
            data = b"\n".join(lines[:k] + lines[k : k + 1] * random.choice([0, 2]) + lines[k + 1 :])
        else:
            data = data[:at] + (random.randbytes(1) + data[at + 1 :] if kind == "b" else b"")
    return data


@pytest.mark.parametrize("examples", [40, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_damage_gives_only_clean_errors(name, examples, tmp_path):
    (read, sound), path, refusals = CASES[name], tmp_path / "damaged", []
    path.write_bytes(sound)
    read(path)

    @settings(max_examples=examples)
    @given(st.randoms(use_true_random=True))
    def attempt(random):
        path.write_bytes(damaged(sound, random))
        try:
            read(path)
        except ValueError as error:
            refusals.append(str(error))
            assert str(error).startswith(f"{path}: ")

    attempt()
    assert refusals
