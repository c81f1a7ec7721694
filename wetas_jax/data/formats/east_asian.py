"""Tells the Chinese, Japanese and Korean code pages apart, even where a file has only a few words.

These code pages use the same ranges of bytes, so text in one is often valid in the others. The wrong ones, however,
decode it to rare characters. Each code page keeps its common characters together, in known ranges of its codes.
"""

import itertools
import math
import re
from typing import NamedTuple


class _Range(NamedTuple):
    """A range of a code page's codes, and roughly how often text uses it."""

    first: int
    last: int
    size: int  # The number of characters in the range.
    share: float  # The share of a text's non-ASCII characters that is assumed to fall in the range.


_RANGES = {
    "gb18030": (
        _Range(0xA1A1, 0xA3FE, 260, 0.02),  # Punctuation and symbols.
        _Range(0xB0A1, 0xD7F9, 3755, 0.95),  # Common simplified characters.
        _Range(0xD8A1, 0xF7FE, 3008, 0.01),  # Less common ones.
    ),
    "big5": (
        _Range(0xA140, 0xA3BF, 408, 0.02),  # Punctuation and symbols.
        _Range(0xA440, 0xC67E, 5401, 0.95),  # Common traditional characters.
    ),
    "cp949": (
        _Range(0xA1A1, 0xA3FE, 260, 0.02),  # Punctuation and symbols.
        _Range(0xB0A1, 0xC8FE, 1800, 0.08),  # Hangul syllables other than _COMMON_HANGUL.
        _Range(0xCAA1, 0xFDFE, 4888, 0.0002),  # Chinese characters, which modern Korean hardly uses.
    ),
    "cp932": (
        _Range(0xA1, 0xDF, 63, 0.1),  # Half-width katakana, which take one byte each.
        _Range(0x8140, 0x829A, 210, 0.02),  # Punctuation and symbols.
        _Range(0x829F, 0x8396, 169, 0.35),  # Hiragana and katakana.
        _Range(0x889F, 0x9872, 2965, 0.5),  # Common kanji.
    ),
}
CODE_PAGES = tuple(_RANGES)
# Korean's range of Hangul lies within the range of common Chinese characters, so ranges cannot tell the two apart.
# Korean text, however, consists mostly of these few syllables.
_COMMON_HANGUL = frozenset(
    "가각간갈감갑값강개객거건걸검것게격견결경계고곡골공과관광교구국군굴궁권귀규균그극근글금급기긴길김까꺼께꼭끝"
    "나난날남납낮내냉너널넘네넬녀년념노녹논농높뇌누눈뉴느는늘능니님다단달담답당대댐더던덕데덴델도독돌동되된될두"
    "둘뒤드득든들등디딩때또라락란람랑래랙랜램략량러럭런럼레렉렌려력련렬령례로록론롤료루류률르른를름리린릴림립링"
    "마막만많말망매맥머먼메멘며면명모목몰못무문물므미민밀및바박반받발밤방배백밸버번벌범법베벤벨변별병보복본볼봉"
    "부북분불브블비빈빛사산살삼상새색생서석선설섬섭성세센셀션소속손솔송쇄수숙순술쉬스슬습승시식신실심십싱써쓰씨"
    "아악안않알암압앙앞애액야약양어억언얼엄업없었에엔엘여역연열염엽영예오옥온올와완왕왜외요욕용우운울움워원월위"
    "유육윤율융으은을음응의이익인일임입있자작잔장재쟁저적전절점접정제젝져조족존종좌주죽준줄중즈즉증지직진질집징"
    "차착찬찰참창채책처척천철첨청체초촉총최추축출충취측층치칙친칠침칭카칼캐커컨컴케코콘콜쿨크큰클키킬"
    "타탁탄탈탐탑태택탱터턴테텐토톤통퇴투트특틀티틸팀파판팔패팬퍼펌페편평폐포폭폴표품풍프플피필"
    "하학한할함합항해핵했행향허험헤현혈협형호혹혼홀홍화확환활황회획횡효후휴흐흑흡희히힘"
    # These are common in technical words that come from English.
    "갭겔넷닉닝댄덤랩랭럴롬롯룸릿맨맵멀멜밍밴벡빔샘샤샷셋셔셜쇼슈슐웨웰윈즐챔칩캔캠캡컬컵콤쿠쿼킹"
    "탭텀텍템톱튜팅팩팽펄펙펜펠펫픽핀핑핸헬휠"
)
_COMMON_HANGUL_SHARE = 0.88
_RARE_PROBABILITY = 1e-6  # The probability of any one character outside the ranges.
_ASCII_PROBABILITY = 0.02  # The probability of any one ASCII character within a word.
_LETTER_PROBABILITY = 0.03  # The probability of any one letter in a code page of single bytes, such as cp1251.
_SYMBOL_PROBABILITY = 1e-3  # The probability of any other character in such a code page.
_WORD = re.compile(rb"[0-9\x40-\xff]+")  # No other byte can be part of a character of several bytes.
_HALF_WIDTH = re.compile(rb"[\x20-\x7f\xa6-\xdf]*")  # ASCII and half-width katakana, in cp932.


def likeliest(text: bytes, guess: str) -> str:
    """Returns the code page in which the characters of `text` are most probable: `guess`, or one of CODE_PAGES.

    `guess` may be any code page, and wins a tie. Each distinct word counts once, since a long table repeats its tags.
    """
    words = b" ".join(sorted({word for word in _WORD.findall(text) if not word.isascii()}))
    # Two half-width katakana often spell a common Chinese or Korean character, so the ranges cannot judge such text.
    if guess == "cp932" and _HALF_WIDTH.fullmatch(words):
        return guess

    def _log_probability(page: str) -> float:
        # An invalid byte counts as a rare character, since the text may end in the middle of one.
        return sum(math.log(_probability(character, page)) for character in words.decode(page, "replace"))

    return max((guess, *CODE_PAGES), key=_log_probability)


def misreadings(name: str) -> set[str]:
    """Returns each text that `name` becomes if it is written in one of the code pages and read in another."""
    pairs = itertools.permutations(CODE_PAGES, 2)
    return {name.encode(written, "replace").decode(read, "replace") for written, read in pairs}


def _probability(character: str, page: str) -> float:
    """Returns a rough probability that a character of a text in the code page `page` is this one."""
    if character.isascii():
        return _ASCII_PROBABILITY
    if page not in _RANGES:
        return _LETTER_PROBABILITY if character.isalpha() else _SYMBOL_PROBABILITY
    if page == "cp949" and character in _COMMON_HANGUL:
        return _COMMON_HANGUL_SHARE / len(_COMMON_HANGUL)
    code = int.from_bytes(character.encode(page, "replace"))
    # GB18030 and cp949 put their rare extensions between the common codes, with a second byte below 0xA1.
    if page in ("gb18030", "cp949") and code & 0xFF < 0xA1:
        return _RARE_PROBABILITY
    return next((one.share / one.size for one in _RANGES[page] if one.first <= code <= one.last), _RARE_PROBABILITY)
