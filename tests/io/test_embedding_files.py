import bz2
import csv
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_vsa as vsa
from torch_vsa._io._embeddings import _lines, _read
from torch_vsa.training import config, train
from torch_vsa.training._datasets._matrix_files import read_matrix

NAMES = ["1", "null", "NaN", '"', "#", ",", ";", "0.5", "\xa0", "a\xa0b", "\x85", "é\u2028", '"so']
NAMES += ["new york", ". . .", "route 66", "a  b", "the"]
MATRIX = np.random.default_rng(0).normal(size=(len(NAMES), 5)).round(4).astype(np.float32)


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "wörter.txt"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return vsa.Vocabulary.from_file(path, **options)

    return read


def as_dict(words):
    return dict(zip(words.names, words.vectors.tolist(), strict=True))


def plain(separator=" ", decimal=".", after_name=None):
    numbers = [separator.join(f"{x:.4f}".replace(".", decimal) for x in row) for row in MATRIX]
    rows = zip(NAMES, numbers, strict=True)
    return "".join(f"{name}{after_name or separator}{row}\n" for name, row in rows)


def by_csv(names=NAMES, decimal=".", **dialect):
    text = io.StringIO()
    for name, row in zip(names, MATRIX, strict=False):
        numbers = [f"{x:.4f}".replace(".", decimal) for x in row]
        csv.writer(text, **dialect).writerow([name, *numbers])
    return text.getvalue()


def written(cells, **dialect):
    text = io.StringIO()
    rows = ([name, *cells(row)] for name, row in zip(NAMES, MATRIX.tolist(), strict=True))
    csv.writer(text, lineterminator="\n", **dialect).writerows(rows)
    return text.getvalue()


def binary(names, matrix, end=b"\n"):
    rows = (f"{n} ".encode() + row.tobytes() + end for n, row in zip(names, matrix, strict=True))
    return b"%d %d\n" % matrix.shape + b"".join(rows)


def zipped(*names, contents=b""):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, contents)
    return packed.getvalue()


def exported(index=True, sep=",", decimal=".", **columns):
    """A CSV from pandas with a column of lists, or with number columns headed by `wide`."""
    frame = pd.DataFrame({"text": NAMES})
    if wide := columns.pop("wide", None):
        frame = frame.assign(**columns).join(pd.DataFrame(MATRIX, columns=wide))
    else:
        frame = frame.assign(**{"n_tokens": 3, "embedding": MATRIX.tolist()} | columns)
    return frame.to_csv(index=index, sep=sep, decimal=decimal, lineterminator="\n")


FORMATS = {
    "glove": plain(),
    "word2vec": f"{len(NAMES)} 5\n" + plain(),
    "aligned": plain("   "),
    "tab, then spaces": plain(after_name="\t"),
    "raw tsv": plain("\t"),
    "raw csv": plain(","),
    "spaces and commas": plain(" ", ","),
    "csv": by_csv(lineterminator="\n"),
    "tsv": by_csv(delimiter="\t", lineterminator="\n"),
    "semicolons": by_csv(decimal=",", delimiter=";", lineterminator="\n"),
    "quoted commas": by_csv(decimal=",", lineterminator="\n"),
    "all quoted": by_csv(quoting=csv.QUOTE_ALL, delimiter="\t", lineterminator="\n"),
    "header": "word,x1,x2,x3,x4,x5\n,,,,,\n" + by_csv(lineterminator="\n"),
    "pandas": ",0,1,2,3,4\n" + by_csv(lineterminator="\n"),
    "pandas, formatted": ";0,00;1,00;2,00;3,00;4,0E+00\n" + plain(";", ","),
    "numbered": "Wort\t1\t2\t3\t4\t5\n" + plain("\t"),
    "pandas with spaces": " 0 1 2 3 4\n" + plain(),
    "R": '"V1" "V2" "V3" "V4" "V5"\n' + written(list, delimiter=" ", quoting=csv.QUOTE_NONNUMERIC),
    "lists": "text,embedding\n" + written(lambda row: [row]),
    "lists after tabs": written(lambda row: [row], delimiter="\t"),
    "colon, then spaces": plain(after_name=":"),
    "comma, then spaces": written(lambda row: [" ".join(map(str, row))]),
    "tab, then commas": plain(",", after_name="\t"),
    "space, then commas": plain(", ", after_name=" "),
    "semicolon, then decimal commas": plain(" ", ",", after_name=";"),
    "quoted numbers": written(lambda row: [",".join(map(str, row))]),
    "numpy scalars": written(lambda row: [f"[{', '.join(f'np.float32({x})' for x in row)}]"]),
    "count and list": exported(index=False),
    "index, count and list": exported(),
    "columns after the list": exported(sep=";", model="small", ids=[[7, 8]] * len(NAMES)),
    "index and numbers": exported(wide=range(5)),
    "count and numbers": exported(False, ";", ",", n_tokens=3, wide=[f"e{n}" for n in range(5)]),
    "closing separator": plain(";").replace("\n", ";\n"),
}
SAVINGS = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "unended": lambda text: text[:-1],
    "title": lambda text: "Our vectors, 5 each; made in 2024\n" + text,
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


# To save time, each format is tested with a third of the ways of saving it, in rotation.
@pytest.mark.parametrize(
    ("form", "saving"),
    [(form, saving) for n, form in enumerate(FORMATS) for saving in list(SAVINGS)[n % 3 :: 3]],
)
def test_every_way_of_writing_gives_the_same_vocabulary(read, form, saving):
    words = read(SAVINGS[saving](FORMATS[form]))
    assert words.names == tuple(NAMES)
    assert np.array_equal(words.vectors, MATRIX)


@given(
    st.lists(st.text('ab.,;"# \t\n\r\xa0', max_size=5), min_size=1, max_size=8, unique=True),
    st.sampled_from(",;\t"),
)
@settings(max_examples=100)
def test_any_name_that_the_csv_module_writes_comes_back(tmp_path_factory, names, delimiter):
    path, names = tmp_path_factory.getbasetemp() / "any.csv", [*names, "last"]
    path.write_bytes(by_csv(names, delimiter=delimiter).encode())
    assert vsa.Vocabulary.from_file(path).names == tuple(names)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("row", [0, 2, 59])
def test_a_name_may_be_a_whole_document(read, row, index, wide):
    names, limit = [f"w{n}" for n in range(60)], csv.field_size_limit()
    names[row] = 'chapter 1\n\nsee "a", 0.5 1.5\r\n' + "and so on, " * 20_000 + "\n 2"
    matrix = np.arange(180).reshape(60, 3) + 0.5
    vectors = pd.DataFrame(matrix if wide else {"embedding": matrix.tolist()})
    words = read(pd.DataFrame({"text": names}).join(vectors).to_csv(index=index))
    assert words.names == tuple(names)
    assert np.array_equal(words.vectors, matrix)
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_a_column_of_arrays_is_read_unless_printing_shortened_it(read, kind, sep):
    def printed(matrix):
        frame = pd.DataFrame({"text": list("abc"), "embedding": [str(kind(x)) for x in matrix]})
        return frame.to_csv(sep=sep).replace("\n", "\r\n")

    matrix = np.random.default_rng(0).normal(size=(3, 1536)).astype(np.float32)
    words = read(printed(matrix[:, :384]))
    assert words.names == tuple("abc")
    assert np.allclose(words.vectors, matrix[:, :384], rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match=r"line 2: .*printed array.*tolist"):
        read(printed(matrix))


def test_a_quoted_name_may_pass_the_limit_on_a_line(read, monkeypatch):
    monkeypatch.setattr(_lines, "_LONGEST_LINE", 64)
    for name in ("a, " * n for n in range(10, 50)):
        assert as_dict(read(f'"{name}","[0.5, 1]"\nb,"[2, 3]"\n')) == {name: [0.5, 1], "b": [2, 3]}


@pytest.mark.parametrize(
    "pack",
    [bz2.compress, lzma.compress, lambda b: zipped("a/b", "a/", "__MACOSX/a/._b", contents=b)],
)
def test_archives(read, pack):
    for contents in (plain().encode(), binary(NAMES, MATRIX)):
        packed = pack(contents)
        assert as_dict(read(packed)) == dict(zip(NAMES, MATRIX.tolist(), strict=True))
        for damaged in (packed[:-30], packed[:60] + bytes(9) + packed[69:]):
            with pytest.raises(ValueError, match="damaged"):
                read(damaged)


@pytest.mark.parametrize("end", [b"", b"\n"])
@pytest.mark.parametrize("options", [{}, {"errors": "replace"}, {"encoding": "latin-1"}])
def test_a_space_in_a_binary_name_never_shifts_the_numbers(read, options, end):
    tails = ["c", "10", "big", "york", "york city", "1234567"]
    names = [f"w{n} {tails[n % 6]}" if n % 7 < 3 else f"w{n}" for n in range(600)]
    matrix = np.random.default_rng(0).normal(size=(600, 20)).astype("<f4")
    words = read(binary(names, matrix, end), **options)
    assert words.names == tuple(names)
    assert np.array_equal(words.vectors, matrix)


def test_errors_replace_changes_only_the_damaged_name(read):
    names = ["poiré", "prüne"]
    for contents in (binary(names, MATRIX[:2]), "poiré 1 2\nprüne 3 4\n".encode()):
        cut = contents.replace("poiré".encode(), b"poir\xc3")
        with pytest.raises(ValueError, match='errors="replace"'):
            read(cut)
        words = read(cut, errors="replace")
        assert words.names == ("poir\ufffd", "prüne")
        assert torch.equal(words.vectors, read(contents).vectors)


@pytest.mark.parametrize("end", [b"", b"\n"])
@pytest.mark.parametrize("shape", [(1, 2), (2, 3), (40, 3), (30, 10_000)])
def test_word2vec_binary(read, shape, end):
    names = [f"é{n}" for n in range(shape[0])]
    for seed in range(40 if shape[0] < 3 else 1):
        matrix = np.random.default_rng(seed).normal(size=shape).astype("<f4")
        words = read(binary(names, matrix, end))
        assert words.names == tuple(names)
        assert np.array_equal(words.vectors, matrix)
    assert read(gzip.compress(binary(names, matrix, end)), limit=1).names == ("é0",)


@pytest.mark.parametrize("is_binary", [False, True])
def test_files_that_gensim_writes(tmp_path, is_binary):
    keyed = pytest.importorskip("gensim.models").KeyedVectors(5)
    keyed.add_vectors(NAMES[:13], MATRIX[:13] ** 9)
    keyed.save_word2vec_format(str(tmp_path / "words.gz"), binary=is_binary)
    words = vsa.Vocabulary.from_file(tmp_path / "words.gz")
    assert words.names == tuple(NAMES[:13])
    assert np.array_equal(words.vectors, keyed.vectors)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,1,2,3\nb,4,5,6", {}, {"a": [1, 2, 3], "b": [4, 5, 6]}),
        ("a 0 0\nb 0.5 1e0", {}, {"a": [0, 0], "b": [0.5, 1]}),
        ("word 0.5 2", {}, {"word": [0.5, 2]}),
        ("item 1\t0.5 1\nitem 2\t2 3", {}, {"item 1": [0.5, 1], "item 2": [2, 3]}),
        (" 0 1 2\na 0.5 1 2\nb 3 4 5\n", {}, {"a": [0.5, 1, 2], "b": [3, 4, 5]}),
        ("a,0.0,1.0,2.0,3.0\n", {}, {"a": [0, 1, 2, 3]}),
        ("word 0.0 1.0\n", {}, {"word": [0, 1]}),
        ('a,"0,5",2\nb,1,"2,5"\n', {}, {"a": [0.5, 2], "b": [1, 2.5]}),
        ("a 5\nb 7\n", {}, {"a": [5], "b": [7]}),
        ("id,x\n1,5\n2,7\n", {}, {"1": [5], "2": [7]}),
        ("a, 0.5, \u22121\n", {}, {"a": [0.5, -1]}),
        ("2 2\n  0.5 1\n 2 3\n", {}, {" ": [0.5, 1], "": [2, 3]}),
        ('a\t1\t1\n"b"\t2\t2\n', {}, {"a": [1, 1], '"b"': [2, 2]}),
        ("a 1 2\nweb 2.0 3 4\n", {"dim": 2}, {"a": [1, 2], "web 2.0": [3, 4]}),
        ("0.5 1\n1.5 2\n", {"dim": 1}, {"0.5": [1], "1.5": [2]}),
        ("v 1.5\n\na 1 2\n", {"skip": 1}, {"a": [1, 2]}),
        ("a,0,1\nb,0.5,2\n", {"skip": 0}, {"a": [0, 1], "b": [0.5, 2]}),
        (b"caf\xe9 1 2\n", {"encoding": "cp1252"}, {"café": [1, 2]}),
        (b"9 2\na 1 2\nb\xff 3", {"limit": 1}, {"a": [1, 2]}),
        ("1 2\na 1 2\n<unk> 3 4\n", {}, {"a": [1, 2], "<unk>": [3, 4]}),
        ("user:1 0.5 1\nuser:2 2 3\n", {}, {"user:1": [0.5, 1], "user:2": [2, 3]}),
        ("a:1 2\nb:3 4\n", {"dim": 2}, {"a": [1, 2], "b": [3, 4]}),
        ("a:1 2\nb:3 4\n", {"dim": 1}, {"a:1": [2], "b:3": [4]}),
        ("a:1 2\nb:-3 4\n", {}, {"a": [1, 2], "b": [-3, 4]}),
        ("w,x,y\nApollo 11,3,1\nRoute 66,0,2\n", {}, {"Apollo 11": [3, 1], "Route 66": [0, 2]}),
        ("Up (2009)\t1\t0\nHeat (1995)\t0\t1\n", {}, {"Up (2009)": [1, 0], "Heat (1995)": [0, 1]}),
        (
            "x,y,t\n0.5,1,Up (2009)\n2,3,It (2017)\n",
            {},
            {"Up (2009)": [0.5, 1], "It (2017)": [2, 3]},
        ),
        ("a:1 2\na:3 4\n", {}, {"a:1": [2], "a:3": [4]}),
        ("w,PC1,PC2,bias\na,0.5,1,2.5\n", {}, {"a": [0.5, 1, 2.5]}),
        ('{"a": 0} 0.5 1\n', {}, {'{"a": 0}': [0.5, 1]}),
        (",w,x,y\n0,user:7,2,3\n", {}, {"user:7": [2, 3]}),
        ("w,freq,valence\na,0.5,1\n", {}, {"a": [0.5, 1]}),
        ("w,freq,f1,f2\na,0.25,0.5,1\n", {"dim": 3}, {"a": [0.25, 0.5, 1]}),
        ("w,freq,f1,f2\na,7.0,0.5,1\n", {}, {"a": [0.5, 1]}),
        ('w,v\n"(0, 1)","[5, 2]"\n', {}, {"(0, 1)": [5, 2]}),
        ("item 1,0.5,1\nitem 2,2,3\n", {}, {"item 1": [0.5, 1], "item 2": [2, 3]}),
        ("web 2.0,3,4\n", {"dim": 2}, {"web 2.0": [3, 4]}),
        ('"[1, 2]",0.5,1\n', {}, {"[1, 2]": [0.5, 1]}),
        ("a  [ 0.5 1 ]\n", {}, {"a": [0.5, 1]}),
        ("lr=0.1 0.5 1\nlr=0.2 2 3\n", {}, {"lr=0.1": [0.5, 1], "lr=0.2": [2, 3]}),
        ('v,w\n"[0.5, 1]","a, 1\nb, 2\nc"\n', {}, {"a, 1\nb, 2\nc": [0.5, 1]}),
        ("new york [0.5, 1]\n", {}, {"new york": [0.5, 1]}),
        ("a,3,[0.5, 1]\nb,4,[2, 3]\n", {}, {"a": [0.5, 1], "b": [2, 3]}),
        ('v,w\n"{0.5,1}",a\n"{2,3}",b\n', {}, {"a": [0.5, 1], "b": [2, 3]}),
        (',0\na,"[0.5, 1]"\n', {}, {"a": [0.5, 1]}),
        ("0,a,0.5,1\n1,b,2,3\n", {}, {"a": [0.5, 1], "b": [2, 3]}),
        ("0,1,word\n1,0.5,a\n2,3,b\n", {}, {"a": [1, 0.5], "b": [2, 3]}),
        ('id,text,v\n7,a,"[0.5, 1]"\n', {"name_column": "id"}, {"7": [0.5, 1]}),
        ('w,u,v\na,"[0.5, 1]","[2.5, 3]"\n', {"vector_columns": "v"}, {"a": [2.5, 3]}),
        ("w,count,x,y\na,9,0.5,1\n", {"vector_columns": ["y", "x"]}, {"a": [1, 0.5]}),
        ("a 9 0.5 1\n", {"name_column": 0, "vector_columns": range(2, 4)}, {"a": [0.5, 1]}),
        ("1 2\na 1 2\n", {"limit": 5}, {"a": [1, 2]}),
    ],
)
def test_small_files(read, text, options, expected):
    assert as_dict(read(text, **options)) == expected


@pytest.mark.parametrize("mark", " |:")
@pytest.mark.parametrize(("sep", "decimal"), [",.", "\t.", " .", ";,", "\t,"])
def test_all_names_may_end_in_a_number(read, mark, sep, decimal):
    names = [f"{stem}{mark}{n}" for n, stem in enumerate(["Apollo", "TP53", "7", "Route"])]
    frame = pd.DataFrame(MATRIX[:4], index=names)
    words = read(frame.to_csv(sep=sep, decimal=decimal, header=False))
    assert as_dict(words) == dict(zip(names, MATRIX.tolist(), strict=False))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("a:1 2\nb:3 4\n", "dim=1 for the former"),
        ("w,freq,f1,f2\na,0.25,0.5,1\n", "vector_columns"),
        ("w,,x1,x2\na,0,0.5,1\nb,1,2.5,3\n", "vector_columns"),
    ],
)
def test_a_number_that_may_belong_to_the_vector_is_asked_about(read, text, advice):
    with pytest.raises(ValueError, match=advice):
        read(text)


def test_a_repeated_name_keeps_its_first_vector(read):
    with pytest.warns(UserWarning, match="2 of its rows, first 'a' in line 3") as caught:
        assert as_dict(read("4 1\na 1\na 2\nb 3\nb 4\n")) == {"a": [1], "b": [3]}
    assert caught[0].filename == __file__


GOOD = "a 0.125 0.250\nb 0.375 0.500\nc 0.625 0.750\n"
BINARY = binary("abc", MATRIX[:3])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (GOOD + "\nd 0.1\n", "line 5: the row is too short: it has 1 numbers, where 2"),
        ("d 0.1\n" + GOOD, "line 1: the row is too short"),
        ("3 3\n" + GOOD, "line 2: the row is too short"),
        ("4 2\nd\n" + GOOD, "line 2: the row is too short"),
        ("d 0.1 x\n" + GOOD, "line 1: 'x' is not a number"),
        ("d nan nan\n" + GOOD, "line 1: .*NaN"),
        (GOOD + "new york 0.1\n", "line 4: 'york' is not a number"),
        (GOOD + "d  0.1\n", "line 4: the row has 1 numbers"),
        (GOOD + "d 0.1 0.2 0.3\n", "line 4: the row is too long.*dim=2"),
        (GOOD + "d 0.1 0.2 e 0.3 0.4\n", "line 4: the row is too long"),
        (GOOD + "d 1e50 0\n", "line 4: .*too large for float32"),
        (GOOD + '"\n' + "d 0.1 0.2\n", "line 4: a quotation mark"),
        (GOOD[:-3], "line 3: the file seems cut off"),
        (GOOD[:-7], "line 3: .*too short.*cut off"),
        ("4 2\n" + GOOD, "line 4: the file is cut off.*promises 4 words"),
        ("2 2\n" + GOOD, "more than the 2 words"),
        ("a,1.5,2\nb,,2\nc,1,2\n", "line 2: '' is not a number"),
        ("a,1.5,2\nb,1,2,3\nc,1,2\n", "line 2: the row is too long"),
        ("a\tabout 0.5\t1\nb\t1\t2\nc\t1\t2\n", "line 1: 'about 0.5' is not a number"),
        ('a,1.5,2\nb,"1,234.5",2\nc,1,2\n', "line 2: .*'1,234.5' is ambiguous"),
        ("a;1.234,5;2,5\nb;1.334,5;2,5\n", "line 1: .*ambiguous"),
        ("w,x1,x2,x3\na,,0.5,1\nb,,2,3\n", r"\['x1'\]. Pass vector_columns="),
        ("a,0.5,NA,1\nb,2,NA,3\n", r"\[2\]. Pass vector_columns="),
        ('w,v\n,"[0.5, 1]"\n,"[2, 3]"\n', "Pass name_column="),
        (',w,v\n0,,"[0.5, 1]"\n1,,"[2, 3]"\n', "Pass name_column="),
        ("a;1,234;2\n", "line 1: .*'1,234' is ambiguous"),
        ("a;0,5;0,5\nb;1.234;2\n", "line 2: .*'1.234' is ambiguous"),
        ("a,0,1\nb,0.5,2\n", "line 1: .*skip=1 for a header, skip=0 for a row"),
        ('a,"[0.5, 1]"\nb,"[0.5, 1', "line 2: .*cut off"),
        ('a,"[0.5 ... 1]"\nb,"[0.5 ... 1]"\n', "line 1: .*printed array"),
        ("a=0.5 1 2\nb=-0.5 3 4\n", "line 1: 'a=0.5' seems to be a name and its first number"),
        ('{"text": "a", "embedding": [0.5, 1.5, 2.5, 3.5]}\n', "is JSON"),
        ('id,text,v\nx,a,"[0.5, 1]"\ny,b,"[2, 3]"\n', r"\['id', 'text'\]. Pass name_column="),
        ('w,u,v\na,"[0.5, 1]","[2.5, 3]"\n', r"\['u', 'v'\]. Pass vector_columns="),
        ("w,count,x,y\na,9,0.5,1\n", r"\['count'\]. Pass vector_columns="),
        ("w,year,0,1\na,1999,0.5,1\n", r"\['year'\]. Pass vector_columns="),
        ("0,a,9,0.5,1\n1,b,8,2,3\n", r"\[2\]. Pass vector_columns="),
        ('w,v\na,\nb,"[0.5, 1]"\nc,"[2, 3]"\n', "line 2: the row has 1 filled"),
        ('w,v\na,None\nb,"[0.5, 1]"\nc,"[2, 3]"\n', "line 2: 'None' is not a number"),
        ('w,v\na,[]\nb,"[0.5, 1]"\nc,"[2, 3]"\n', "line 2: the vector is empty"),
        ('a,"[0.5, 1]"\nb,"[2, 3]"\nc,"[2, 3, 4]"\n', "line 3: the row has 3 numbers"),
        ("3 2\n" + GOOD + "d 0.1 0.2\n", "more than the 3 words"),
        ("0.5,1\n1.5,2\n", "from_vectors"),
        (GOOD.encode() + b"caf\xe9 1 2\n", "line 4: the byte 0xe9.*encoding="),
        (GOOD.encode("utf-16")[:-1], "cut off"),
        (gzip.compress(GOOD.encode())[:-9], "cut off or damaged"),
        (gzip.compress(GOOD.encode())[:-8] + bytes(8), "cut off or damaged"),
        (BINARY[:-3], "word 2: the file is cut off"),
        (BINARY + BINARY, "goes on after the last word"),
        (BINARY.replace(b"\nb ", b"\n\xe9 "), "word 2: .*encoding="),
        (b"1 1\n" + bytes(100_000), "never ends"),
        (zipped("a.txt", "b.txt"), "zip archive of 2 files.*a.txt"),
        (gzip.compress(tarfile.TarInfo("a.txt").tobuf()), "Unpack it"),
        (b"\xba\x16\x4f\x2f", r"\.vec"),
        (bytes(range(256)) * 9, "neither text nor"),
        ("", "no vectors"),
        ("word,x,y\n", "no vectors"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_is_an_error_with_the_line_and_the_cause(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("w,x\na,0.5\n", {"name_column": "word"}, r"'word' is not one of .*\['w', 'x'\]"),
        (GOOD, {"vector_columns": [1, 3]}, "3 is not one of the columns"),
        (
            GOOD,
            {"name_column": 1, "vector_columns": [1, 2]},
            "unclear which column holds the names",
        ),
        (BINARY, {"name_column": 0}, "no columns"),
        (GOOD, {"errors": "mend"}, "errors must be"),
        (GOOD.encode() + b"d 1\xff5 2\n", {"errors": "ignore"}, "line 4: .*not a number"),
    ],
)
def test_options_that_do_not_fit_the_file(read, contents, options, message):
    with pytest.raises(ValueError, match=message):
        read(contents, **options)


@pytest.mark.parametrize(
    "contents",
    [
        lambda: (
            b"a"
            + b" 1" * 100
            + b"\n"
            + b"".join(b"w%d" % n + b" 0" * 100 + b"\n" for n in range(10**4))
        ),
        lambda: b"".join(b"w" * 10**5 + b"%d 1 2\n" % n for n in range(400)),
        lambda: b"\n" * 2**25,
        lambda: b"1" * 2**25,
        lambda: b'"' + b"1" * 2**25,
        lambda: b"1000000000 300\na 1\n",
        lambda: b"1000000000 300\na " + bytes(1200),
    ],
)
def test_a_file_past_the_limit_is_refused_before_it_fills_the_memory(read, contents, monkeypatch):
    monkeypatch.setenv("TORCH_VSA_MAX_ELEMENTS", "100000")
    packed = gzip.compress(contents(), 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="over the limit"):
            read(packed)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_long_file_shows_progress_and_its_vocabulary_grows_and_trains(read, capsys, monkeypatch):
    monkeypatch.setattr(_read, "_QUIET_BYTES", 2**20)
    text = "".join(f"w{n}{f' {n}.5' * 30}\n" for n in range(10_000))
    words = read(text, trainable=True)
    assert "10,000 words" in capsys.readouterr().out
    words.add("new")
    assert torch.equal(words.vectors[:-1, -1], torch.arange(10_000) + 0.5)
    assert words["new"].requires_grad
    read(text, progress=False)
    assert not capsys.readouterr().out


def test_training_takes_the_same_files_and_bare_matrices(tmp_path, no_pictures, no_baselines):
    (tmp_path / "words.csv.gz").write_bytes(gzip.compress(FORMATS["semicolons"].encode()))
    np.savetxt(tmp_path / "bare.txt", MATRIX)
    np.savetxt(tmp_path / "headed.csv", MATRIX, delimiter=",", header="0,1,2,3,4", comments="")
    for name in ("words.csv.gz", "bare.txt", "headed.csv"):
        assert np.array_equal(read_matrix("", str(tmp_path / name), "", None), MATRIX)
    cfg = config("data=vectors", "steps=1", f"data.path={tmp_path / 'words.csv.gz'}")
    train(cfg, tmp_path / "run", verbose=False)
    assert vsa.load(next((tmp_path / "run").glob("*.pt"))).dim == 5
