"""A code page is named, or else detected and shown in the notes."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import khmm_torch as khmm
from khmm_torch.io.known import probability, read_matrix

WORDS = {
    "cp1251": "да нет сон здоров болен отказ высокий дождь так ні їжа",
    "koi8-r": "да нет сон здоров болен отказ высокий дождь",
    "cp866": "да нет сон ходьба болен отказ высокий дождь",
    "gbk": "正常 故障 睡眠 是 否 阴性 阳性 高 低 一 未知 状态",
    "big5": "正常 故障 運行 是 否 陰性 陽性 開 關",
    "cp932": "正常 異常 停止 レム はい いいえ 晴れ 雨 ｵﾝ ｵﾌ A群",
    "cp949": "정상 고장 수면 예 아니오 음성 양성 비 상 하 치료",
    "cp1250": "śmierć żywy błąd ciężki zdravý běh chůze déšť eső élő uključeno",
    "cp1253": "ναι όχι ύπνος βλάβη βροχή",
    "cp1254": "açık kapalı sağlıklı düşük hayır",
    "cp1255": "כן לא בריא חולה תקלה",
    "cp1256": "نعم لا سليم مريض نوم",
    "cp874": "ปกติ ป่วย หลับ สูง ปิด",
}
WESTERN = """läuft Störung mäßig Öl élevé arrêt décédé très cœur naïf 1ère sí sueño área não óbito
operação più attività één på död søvn kyllä març José Søren Zoë Inês 5µg/m³ <5°C ±1 €5 1–2"""


def table(labels):
    rows = (f"{x};" + ";".join("91"[x != y] for y in labels) for x in labels)
    return "\n".join(["state;" + ";".join(labels), *rows])


def is_utf8(content):
    return content.decode(errors="ignore").encode() == content


def some(words):
    labels = st.lists(st.sampled_from(words.split()), min_size=2, max_size=4, unique=True)
    return labels | labels.map(lambda x: [word[0].upper() + word[1:] for word in x])


@pytest.mark.parametrize("encoding", WORDS)
@given(data=st.data())
def test_labels_are_right_or_the_notes_point_to_the_option(file, encoding, data):
    labels = data.draw(some(WORDS[encoding]))
    assume(not is_utf8(content := table(labels).encode(encoding)))
    sensor = khmm.read_sensor(path := file(content), encoding=encoding)
    assert (sensor.states, "--encoding" in sensor.notes[0]) == (labels, False)
    try:
        said = khmm.read_sensor(path).notes[0]
    except ValueError as error:
        said = str(error)
    assert "--encoding" in said


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        ("высокий средний низкий", "cp1251"),
        ("晴れ 雨 曇り", "cp932"),
        ("정상 고장", "cp949"),
        ("正常 故障 未知", "gbk"),
        ("śmierć żywy ciężki", "cp1250"),
        ("läuft Störung mäßig", "cp1252"),
        ("élevé arrêt décédé", "cp1252"),
        ("sí sueño área", "cp1252"),
    ],
)
def test_usual_labels_need_no_option(file, labels, encoding):
    sensor = khmm.read_sensor(file(table(labels.split()), encoding))
    assert sensor.states == labels.split()
    assert labels.encode(sensor.notes[0].split()[0]) == labels.encode(encoding)


def test_a_long_western_text_needs_no_option(file):
    names = [*WESTERN.split(), "a¬b"]
    path = file("sequence,symbol\n" + "".join(f"{name},x\n" for name in names), "cp1252")
    assert khmm.read_observations(path, ["x", "y"]).names == names


@given(labels=some(" ".join([WESTERN, *WORDS.values(), "α β ≥5 ✓ हाँ"])))
def test_utf8_needs_no_option(file, labels):
    assert khmm.read_sensor(file(table(labels))).states == labels


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("状态", "gbk"), ("状态", "gb2312"), ("déšť", "cp1250"), ("сон", "cp866")],
)
def test_a_code_page_wins_where_the_bytes_are_utf8_by_chance(file, label, encoding):
    assert is_utf8(label.encode(encoding))
    path = file(table([label, "A"]), encoding)
    assert khmm.read_sensor(path, encoding=encoding).states == [label, "A"]
    path = file(f"symbol\nA\n{label}\n", encoding)
    assert khmm.read_observations(path, [label, "A"]).sequences[0].tolist() == [1, 0]


@pytest.mark.parametrize("unicode", ["utf-8", "utf-8-sig", "utf-16"])
@given(
    labels=some(" ".join([WESTERN, *WORDS.values()])), page=st.sampled_from(["cp1251", "cp1252"])
)
def test_unicode_overrules_a_code_page_that_was_meant_for_another_file(file, unicode, labels, page):
    assert khmm.read_sensor(file(table(labels), unicode), encoding=page).states == labels


@pytest.mark.parametrize("encoding", WORDS)
def test_the_sensors_labels_settle_the_encoding_of_other_files(file, encoding):
    a, b = labels = WORDS[encoding].split()[:2]
    recording = khmm.read_observations(file(f"symbol\n{b}\n{a}\n{b}\n", encoding), labels)
    assert recording.sequences[0].tolist() == [1, 0, 1]
    known = read_matrix(file(f",{b},{a}\n{a},0,\n{b},,\n", encoding), labels, None, probability)
    np.testing.assert_equal(known, [[np.nan, 0], [np.nan, np.nan]])


def test_a_label_that_fails_to_match_points_to_the_option(file):
    with pytest.raises(ValueError, match=r"unknown symbol .* read as cp1252: .*--encoding"):
        khmm.read_observations(file("symbol\nда\n", "cp1251"), ["да", "нет"], encoding="cp1252")
