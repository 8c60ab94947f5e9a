"""Tables in which something odd shows up only in the last rows, and ways to store them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import wlcm_gpu as wg
from wlcm_gpu._io import digest, formats, parquet

N = 900
LATE = N - 37  # a row in the last file, and in a late piece
WORDS = np.array(["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"], object)


def in_small_pieces(monkeypatch):
    """Pieces and samples of a few dozen rows, so that a small table takes the large ones' path."""
    monkeypatch.setattr(parquet, "PIECE_BYTES", 1)
    monkeypatch.setattr(formats, "CHUNK_BYTES", 2000)
    monkeypatch.setattr("wlcm_gpu._io.text._HEAD_LINES", 64)
    monkeypatch.setattr(digest, "_LEAST_SAMPLE", 50)


def survey():
    """Ratings from 1 to 5 by three classes, beside an identifier and some background."""
    answers = wg.simulate("binomial", N, 8, 3, 3.5, trials=4, random_state=0).responses + 1
    frame = pd.DataFrame(answers.astype("int64")).add_prefix("q")
    frame.insert(0, "id", [f"s{i}" for i in range(N)])
    return frame.assign(age=np.random.default_rng(0).integers(18, 80, N))


def _late(name, cell, dtype=object):
    def change(frame):
        frame[name] = frame[name].astype(dtype)
        frame.loc[LATE, name] = cell

    return change


def _in_words(cell):
    def change(frame):
        for name in ("q0", "q1"):
            frame[name] = WORDS[frame[name].clip(2) - 1]
        frame.loc[LATE, "q1"] = cell

    return change


def _as_text(cell):
    def change(frame):
        frame["q2"] = frame["q2"].astype(str)
        frame.loc[LATE, "q2"] = cell

    return change


def _blank_until_late(frame):
    frame["q3"] = frame["q3"].where(frame.index >= LATE)


def _constant_until_late(frame):
    frame["q3"] = frame["q3"].where(frame.index >= LATE, 3)


def _no_answers(frame):
    for name in frame.filter(like="q"):
        frame[name] = frame[name].mask(frame.index == LATE)


def _empty_row(frame):
    for name in frame:
        frame[name] = frame[name].mask(frame.index == LATE)


def _row_numbers_until_late(frame):
    frame["visits"] = np.where(frame.index == LATE, 0, frame.index)


def _rare_word_like_a_summary(frame):
    frame.insert(0, "mood", np.where(frame.index.isin([5, N - 1]), "Average", "Good"))


def _totals(frame):
    frame.loc[N - 1] = ["Total", *frame.iloc[:-1, 1:].sum()]


ODDITIES = {
    "nothing": lambda frame: None,
    "a gap": _late("q2", np.nan, float),
    "a fraction": _late("q2", 2.5, float),
    "a number beyond float32": _late("q2", 2.1, float),
    "a missing code": _late("q2", -99, int),
    "infinity": _late("q2", np.inf, float),
    "a new word of the scale": _in_words("Strongly disagree"),
    "a word of no scale": _in_words("Banana"),
    "a refusal among words": _in_words("Don't know"),
    "a refusal among numbers": _as_text("N/A"),
    "a slip among numbers": _as_text("3x"),
    "the first answers": _blank_until_late,
    "the first other answer": _constant_until_late,
    "a repeated identifier": _late("id", "s3"),
    "no identifier": _late("id", None),
    "a subject without answers": _no_answers,
    "an empty row": _empty_row,
    "the end of a count": _row_numbers_until_late,
    "totals": _totals,
    "an answer like a summary": _rare_word_like_a_summary,
}


def with_oddity(name):
    frame = survey()
    ODDITIES[name](frame)
    return frame


def write_folder(frame, folder):
    """As separate jobs would: each file has its own narrowest types and order of columns.

    The names sort otherwise by the alphabet, and one file is empty.
    """
    folder.mkdir()
    ends = [0, 250, 250, 251, 700, len(frame)]
    for number, start, stop in zip((1, 2, 9, 10, 11), ends, ends[1:], strict=False):
        part = frame[start:stop].iloc[:, :: -1 if number > 9 else 1]
        table = pa.table({name: _narrowest(column) for name, column in part.items()})
        pq.write_table(table, folder / f"part-{number}.parquet", row_group_size=150)
    (folder / "_SUCCESS").touch()
    return folder


def _narrowest(column):
    cells = column.dropna()
    if not len(cells):
        return pa.nulls(len(column))
    is_small = column.dtype.kind in "if" and cells.isin(range(-128, 128)).all()
    return pa.array(column, pa.int8() if is_small else None, from_pandas=True)
