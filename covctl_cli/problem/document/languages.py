"""The code pages that a file may be in, with the letters of the languages that are written in each."""

from __future__ import annotations

from typing import NamedTuple


class Language(NamedTuple):
    page: str
    script: str  # latin: accents among ASCII letters; greek or alphabet: letters of its own; wide: two bytes a letter
    common: str  # in lower case
    rare: str = ""
    everyday: tuple[str, int, int] | None = None  # the standard and the codes of its first, everyday, level
    strangeness: float = 0  # in bits, of a page that few still save in


_KANA = "".join(map(chr, [*range(0x3041, 0x3094), *range(0x30A1, 0x30F5)])) + "ー々"
# The characters of an engineer's names and remarks. They tell apart the pages that share their ranges of bytes.
_HAN = (
    "一二三四上下中大小高低前后左右内外水平垂直位置速度加角力量重心半径初始目的最理想化制御控入出系数定常率比例分"
    "向方程式法形面体流推空气阻尼摩擦回路池料燃火箭星地球月道行人手臂端点值不是在有和了用以及到与或可能部全正反自"
    "由立倒子振幅周期波相差均偏航俯仰横距移作本成代价限界束件模型表示使求解放射温密液濃熱压秒米千克年日合原因果性"
    "特等第各其此所要新主次近起止停降落着逆指令信号音光磁持保安利益失真生物学炉容器油泵翼船舵腕根基名称末"
)
_SIMPLIFIED = (
    "时间质状态标参统动运转矩电机车轮摆长宽弹簧刚惯噪声误协传感测观计约终线轴轨飞卫无单双对为这个们从应变输节关门"
    "开发过进还边经圆环风热浓罐滚姿坐离随扰增扭杆驱碍障径权总"
)
_TRADITIONAL = (
    "時間質狀態標參統動運轉矩電機車輪擺長寬彈簧剛慣噪聲雜訊誤協傳感測觀計約終線軸軌飛衛無單雙對為這個們從應變輸節"
    "關門開發過進還邊經圓環風滾姿坐座離隨擾增扭桿驅礙障徑權總數體氣壓溫價號學後內"
)
_JAPANESE = (
    "時間質状態標参統動運転電機車輪長幅剛慣雑誤共散感測観計約終線軸軌飛衛無単対為変換節関開発過進辺経円環風姿勢座"
    "離乱増駆障害総圧値価係粘減衰台陸操舵抵抗応答設評確列微積"
)
_HANGUL = (
    "가각간감값강개거건게결경계고공과관구궤그기나난내는능니다단달대더도동되된드들등라란람량러레력로료류률르를리림"
    "마만매면명모목무문물미바반방배버법변보봇부분비사산상서선설성세소속쇠수스시식신실심아안압야양어에여역연열오온"
    "와외요용우운원위유율으은을음의이인일입자작잡장저적전점정제조종좌주중지진질차착찰처체초최추축출측치크탄태터토"
    "트파편평포표프피하한할함합항해행향현형화확회힘길높륙럼및접"
)

_JIS, _GB = ("euc_jp", 0xB0A1, 0xCFD3), ("gb2312", 0xB0A1, 0xD7F9)
_RUSSIAN = ("оеаинтсрвлкмдпуяыі", "ьгзбчйхжшюцщэфъёїєґў")

LANGUAGES = (
    Language("cp1252", "latin", "éèàêç", "âîôûùëïœü"),  # French
    Language("cp1252", "latin", "äöüß", "é"),  # German
    Language("cp1252", "latin", "áéíóúñ", "üèàòçï"),  # Spanish, Catalan
    Language("cp1252", "latin", "ãçáéíóõ", "êúâôà"),  # Portuguese
    Language("cp1252", "latin", "àèòù", "ìéóëï"),  # Italian, Dutch
    Language("cp1252", "latin", "åäö", "éüõšž"),  # Swedish, Finnish, Estonian
    Language("cp1252", "latin", "åæø", "é"),  # Danish, Norwegian
    Language("cp1252", "latin", "áðíóú", "þæöýéø", strangeness=4),  # Icelandic
    Language("cp1250", "latin", "łąęóżś", "ćńź"),  # Polish
    Language("cp1250", "latin", "áíěéýčřžš", "ůúňťďóľôä"),  # Czech, Slovak
    Language("cp1250", "latin", "áéóöő", "íüúű"),  # Hungarian
    Language("cp1250", "latin", "čšžć", "đ"),  # Croatian, Slovene
    Language("cp1250", "latin", "ăţşî", "â"),  # Romanian
    Language("cp1254", "latin", "ıİüşçğö", "âî"),  # Turkish
    Language("cp1257", "latin", "ėšųžįą", "ūčę", strangeness=4),  # Lithuanian
    Language("cp1257", "latin", "āēīš", "ūņļķžčģ", strangeness=4),  # Latvian
    Language("cp1253", "greek", "αοιετσνηυρπκμλωςθδγφ", "άέίόήύώχβξζψϊϋΐ"),
    Language("cp1251", "alphabet", *_RUSSIAN),
    Language("koi8_r", "alphabet", *_RUSSIAN, strangeness=6),
    Language("cp866", "alphabet", *_RUSSIAN, strangeness=6),
    Language("cp1255", "alphabet", "יוהלארתמבשנ", "עםדקחפכסןטגצזךףץ", strangeness=6),
    Language("cp1256", "alphabet", "اليمونرتبةعد", "سفهكقأحجشطصىخإضزثذغئءظآؤپچژگک", strangeness=6),
    Language("cp874", "alphabet", "านรอกเงมยลวดทสตะิีั่้", "ขคจชซญฐณถธบปผฝพฟภศษหฮแโใไำึืุู็์ๆ", strangeness=6),
    Language("cp932", "wide", _KANA + _HAN + _JAPANESE, everyday=_JIS),
    Language("euc_jp", "wide", _KANA + _HAN + _JAPANESE, everyday=_JIS, strangeness=2),
    Language("gbk", "wide", _HAN + _SIMPLIFIED, everyday=_GB),
    Language("cp950", "wide", _HAN + _TRADITIONAL, everyday=("big5", 0xA440, 0xC67E)),
    Language("cp949", "wide", _HANGUL, _HAN + _TRADITIONAL, everyday=("euc_kr", 0xB0A1, 0xC8FE)),
)
WIDE_PAGES = frozenset(language.page for language in LANGUAGES if language.script == "wide")

PAGE_NAMES = {"cp932": "Shift-JIS", "euc_jp": "EUC-JP", "gbk": "GBK", "cp950": "Big5", "cp949": "EUC-KR"}
