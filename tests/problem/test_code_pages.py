"""A file in a code page is read as it was written, or else refused with its line."""

import random

import pytest

from covctl_cli.problem import ProblemError
from tests.problem.examples import content, edited

pytestmark = pytest.mark.filterwarnings("error")

JAPANESE = "角度 角速度 質量 重力 表示 ソース 位置 姿勢角 トルク 推力 高度 振り子 能力 温度 θ"
WORDS = {  # 表, ソ, 能 and 功 end in the byte of a backslash
    "cp932": JAPANESE,
    "euc_jp": JAPANESE,
    "gbk": "角度 角速度 质量 重力 位置 姿态 力矩 推力 高度 倒立摆 温度 电流 浓度 θ",
    "cp950": "角度 角速度 質量 重力 位置 姿態 力矩 推力 高度 倒單擺 功率 電流 濃度 θ",
    "cp949": "각도 각속도 질량 중력 위치 자세 토크 추력 고도 진자 온도 전류 농도 θ",
    "cp1251": "угол скорость масса вес высота тяга момент путь ток уровень",
    "koi8_r": "угол скорость масса высота тяга момент уровень",
    "cp1253": "γωνία ταχύτητα μάζα βάρος ύψος ώση θ ω Δv ωn α",
    "cp1252": "élan vitesse_été größe länge höhe posição ángulo µ år fuerza_año",
    "cp1250": "kąt prędkość ciężar wysokość siła położenie",
}


def named(*names):
    return edited(*zip(("theta", "omega", "mass", "gravity"), names, strict=False))


@pytest.mark.parametrize("page", WORDS)
def test_names_are_read_as_written(load, page):
    for seed in range(12):
        text = named(*random.Random(seed).sample(WORDS[page].split(), 4))
        assert content(load(text.encode(page))) == content(load(text))


@pytest.mark.parametrize("page", ["cp932", "euc_jp", "gbk", "cp950", "cp949"])
def test_a_lone_short_name_is_never_garbled_in_silence(load, page):
    read = 0
    for name in WORDS[page].split():
        try:
            assert load(named(name).encode(page)).states[0] == name
            read += 1
        except ProblemError as error:
            assert "case.yaml:3:" in str(error) and "UTF-8" in str(error)
    assert read > len(WORDS[page].split()) / 2  # to refuse them all would also avoid garbling


@pytest.mark.parametrize(("page", "names"), [("gbk", "путь цель"), ("cp949", "путь цель"), ("cp949", "位置 目標")])
def test_a_page_may_hold_the_letters_of_another_language(load, page, names):
    assert load(named(*names.split()).encode(page)).states == tuple(names.split())


def test_a_name_that_two_pages_read_well_is_refused_until_a_comment_tells(load, refusal):
    text = named("悬挂")
    assert all(words in refusal(text.encode("gbk")) for words in ("case.yaml:3:", "悬挂", "GBK", "EUC-JP", "as UTF-8"))
    assert load(f"{text}# 这是一个单摆的模型\n".encode("gbk")).states[0] == "悬挂"


def test_a_doubtful_description_is_only_a_warning(load):
    with pytest.warns(UserWarning, match="case.yaml:3:"):
        assert load(edited(("A test.", ">\n  悬挂")).encode("gbk")).states == ("theta", "omega")


def test_any_bytes_may_stand_in_a_comment(load):
    junk = bytes(range(0x80, 0x100))
    assert load(named("a").encode() + b"# " + junk).states[0] == "a"


def test_a_name_whose_bytes_are_also_utf8_is_one_name_on_every_line(load):
    assert "位".encode("gbk").decode() == "λ"
    assert load(named("位", "角速度", "质量").encode("gbk")).states == ("位", "角速度")


@pytest.mark.parametrize("page", ["cp932", "euc_jp", "gbk", "cp949", "cp1251"])
@pytest.mark.parametrize(("name", "encoding"), [("élan", "cp1252"), ("µ", "cp1252"), ("θ", "utf-8"), ("速度", "utf-8")])
def test_a_pasted_comment_in_another_page_changes_nothing(load, page, name, encoding):
    comment = "# " + " ".join(WORDS[page].split()[:-1]) + "\n"
    assert load(comment.encode(page) + named(name).encode(encoding)).states[0] == name


def test_a_colleagues_file_is_not_read_in_the_page_of_this_machine(load, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp932")
    assert load(named("角度", "角速度").encode("gbk")).states == ("角度", "角速度")
