"""Whether a word is spelled as people write, or is what a wrong code page makes of one.

A few labels are too short for statistics, but a wrong code page soon breaks a language's rules.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

# Signs that Western text has beside its words. Each is a letter in some other code page.
_SIGNS = re.compile(
    r"(?<![^\W\d])(?:[ckdmµ]?[mM]|ft|in|s|R|[Cc]hi)?[²³](?![^\W\d])|(?<![^\W\d])[Nn]?[ºª](?![^\W\d])"
    r"|(?<![^\W\d])µ(?=[a-zA-Z]{0,3}\b)|[¿¡](?=[A-ZÁÉ].*[a-z]|qu|c[oóuá])"
    r"|(?<![^\W\d])[±£¥§©¼½¾×÷‰†•¢¬]+(?![^\W\d])|°(?![a-z]{2}|[^\0-~])|º(?=[CF]\b)|\b[A-Z]×[a-zA-Z]\b|(?<=[a-zA-Z])[®™…]\B|\B…"
    r"|(?<![^\W\d])(?:[«“‘]|„(?=.*[“”])|‚(?=.*[‘’]))"
    r"|[»“”‘](?![^\W\d])|(?<=[lL])·(?=[lL])|\B·\B|[’´–—\xa0\xad]|€(?![A-Z])"
)
_WORD = re.compile(r"[a-zA-Z\x80-\U0010ffff]+")
_MIXING = {"COMBINING", "MICRO", "MODIFIER", "CJK", "HIRAGANA", "KATAKANA", "HANGUL"}  # with Latin
_NATIONAL = ("gb2312", "big5", "shift_jis")
_PHONETIC_AMONG_CAPITALS = re.compile("[A-Z]{2}[\u0250-\u02af]")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")


class Language(NamedTuple):
    """In lower case: its letters, a pattern that no word has, and the only company that the `bound`
    letters keep."""

    letters: str
    never: str = "$^"
    bound: str = ""
    company: str = "$^"

    def spells(self, word: str) -> bool:
        lower, cased = word.replace("İ", "i").lower(), word.replace("ß", "")
        return (
            (cased[1:] == cased[1:].lower() or cased == cased.upper())
            and bool(re.fullmatch(f"[{self.letters}]+", lower))
            and not re.search(self.never, lower)
            and not set(self.bound) & set(re.sub(self.company, "", lower))
        )


def _latin(free: str, never: str = "$^", bound: str = "", company: str = "$^") -> Language:
    return Language(f"a-z{free}{bound}", f"[^a-z]{{4}}|^[^a-z]{{3}}$|{never}", bound, company)


# The bound letters are those whose bytes spell common letters of Central Europe, or of DOS.
_IBERIAN = "á(e(?!z)|[ao])|([aoun]|ei)á$|^á([djk]|v[^i]|ra[^b]|s[^ip])|[áéíóú].*[áéíóú]|^[^a-z]{2}$"
_GERMAN = _latin("äöüßé", "^ß|[äöü]{3}|^[^a-z]ß$")
_FRENCH = _latin(
    "éô",
    "ô[aeiou]|^[^a-z]{2}$|[kwy].*[âèê]|[âèê].*[kw]|[csr]z.*ê|ê.*[aoy]$|ijà|^è[^rm]|è[jk]",
    "àâçèêëîïùûœ",
    "è(?=([bcdfgpqtv][rl]|ch|gn|[gq]u|th|[b-z])e|s$)(?<![aeo]è)|ç[aouâû]|(^|[lj])à$|où$|[aeou][ëï]"
    "|œ(?=u|il|d|so|n[oa])|(^|[rftbunvhc]|mp)êt|[mrl]êm|[mrfvp]êl|[hgr]ên|rêv|(cr|gu)êp|[pbr]êch|vêq"
    "|([ao]|g)ît|aî[nc]|^îl|[db]î[mn]|oû[tl]|[sm]ûr|brûl|(^f|fl|ff)ût|[bm]ûch|eûn|^(d|cr)û$"
    "|(^[bpghm]|ch|é)ât|âtre|âch|grâc|^â[gmnp]|^(m|p|r|ch|c)â[lbp]|crân",
)
_SPANISH = _latin("áéíóúü", _IBERIAN, "ñ", "ñ(?=[aeiouáéíóú])")
_PORTUGUESE = _latin(
    "áéíóôú",
    f"{_IBERIAN}|[kwy]",
    "àâãçêõ",
    "ç?(ão|ãe|õe)|(nh|irm|lem|aç|ecr|tri|^[lfs])ãs?$|ç(?=[aouáúô])|^à(s?$|qu)|ân[cgdiest]|âm[aeibp].."
    "|ên[cdiegtu]|êm[ieao]|[tv]êm$|ês$|^êx|(voc|beb|^[vld]|qu|mit|rev)ê$",
)
_ITALIAN = _latin(
    "é",
    "[kwjy]",
    "àèìòù",
    "([trlpi]à|(^|ff|io|t|pi)è|(d|^s|os|^l)ì|[rlpiu]ò|(i|t|^s|ss|^per|ag|men)ù)$",
)
_CATALAN = _latin(
    "éíóúü",
    "[àèéíòóú].*[àèéíòóú]|[kw]|^[^a-z]{2}$",
    "àçèïò",
    "à(?=[^aeo])|(tj|[clnrx])à$|(?<![aeiou])[èò](?=[^aeiou])(?<!^.)|^è(?=[pxs])|[iu]è(?=nc)"
    "|(qu|rc)è$|ixò$|ç(?=[aouà])|(a|[ae]n|[aeo]r|li)ç$|[aeou]ï",
)
_DUTCH = _latin("éöü", "^[^a-z]{2}$", "ëï", "[aeiou][ëï]")
_SWEDISH = _latin("åäöé", "å[åäö]|[äö]å")
_DANISH = _latin(
    "åé",
    "[wz]|[åæø]{2}|[aeiou].+æs$",
    "æø",
    "(?<![eiou])[æø](?=[^aeiouí])|(^[skmd]?|fr|lj|ms|[dn]b)ø(e[rnt]?)?$|(kn|tr|^[lf])æ(e[rt])?$|øy",
)
WESTERN = (_GERMAN, _FRENCH, _SPANISH, _PORTUGUESE, _ITALIAN, _CATALAN, _DUTCH, _SWEDISH, _DANISH)
_ICELANDIC = _latin("áðéíóúýþæö", "^ð|[cqwz]")
_CENTRAL = (
    _latin("ąćęłńóśźż", "^[ąęń]|[ćńśź][aeiouyąęó]|[aeouy][ąę]"),  # Polish
    _latin("áäčďéěíĺľňóôŕřšťúůýž", "^[ěů]|[aeiou][ěů]"),  # Czech, Slovak
    _latin("áéíóöőúüű"),  # Hungarian
    _latin("čćđšž"),  # Croatian, Slovene
    _latin("ăâîşţ"),  # Romanian
)
_TURKISH = _latin("âçğıîöşûü", "^ğ")
_BALTIC = (_latin("ąčęėįšųūž", "[qwx]"), _latin("āčēģīķļņšūž", "[qwxy]"), _latin("äõöüšž"))
_CYRILLIC = Language(
    "а-яёієїґўђјљњћџ",
    "^[ыьъ].|[аеиоуыэюяйь][ыьъ]|[бвгджзклмнпрстфхцчшщ]й(?!о)|й[иуыэй]|[жшчщ][ыэ]|ь[ауэ]"
    "|щ[бвгджзклмпрстфхцчшщ]|[^аеёиоуыэюяієїъь]{6}|[аеиоуыэюя]{4}",
)
_GREEK = Language("α-ωάέήίόύώϊϋΐ", "ς.|[άέήίόύώ].*[άέήίόύώ]|[^αεηιουωάέήίόύώ]{5}")
_HEBREW = Language("א-ת", ".[ךםןףץ].")
_ARABIC = Language("ء-غف-ْپچژکگ", "[ةى][ء-ي]|^[ةىئؤ]")
_THAI = Language("ก-ฃค-ฺเ-์", "^[ะ-ฺๅ-์]|[เ-ไ]([^ก-ฮ]|$)|[^ก-ฮ][ัิ-ฺ]|[ฃฅฆฌฎฏฒฦฬฯๅ]|[ก-ฮ]{6}")

Spelling = Callable[[Sequence[str]], bool]


def words(text: str) -> list[str]:
    """Those with a character beyond ASCII."""
    found = _WORD.findall(_HUMP.sub(" ", _SIGNS.sub(" ", text)))
    return [word for word in found if not word.isascii()]


def one_of(*languages: Language) -> Spelling:
    return lambda words: any(all(map(language.spells, words)) for language in languages)


def mixture(*languages: Language) -> Spelling:
    return lambda words: all(any(x.spells(word) for x in languages) for word in words)


def _everyday(encoding: str, *ranges: tuple[int, int]) -> Spelling:
    """The national standards put punctuation and everyday characters in blocks of their own."""

    def is_everyday(character: str) -> bool:
        with suppress(UnicodeError):
            code = int.from_bytes(character.encode(encoding))
            return character.isascii() or any(low <= code <= high for low, high in ranges)
        return False

    return lambda words: all(map(is_everyday, set("".join(words))))


_JAPANESE = _everyday("euc_jp", (0xA1A1, 0xA5F6), (0xB0A1, 0xCFD3), (0x8EA6, 0x8EDF))
SURELY_WESTERN = mixture(*WESTERN)
LOOSELY_WESTERN = mixture(_latin("ß-öø-ÿœšž"))
CODE_PAGES: dict[str, Spelling] = {
    "cp1252": one_of(*WESTERN, _ICELANDIC),
    "cp1250": mixture(*_CENTRAL),
    "cp1251": one_of(_CYRILLIC),
    "gbk": _everyday("gb2312", (0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9)),
    "cp932": _JAPANESE,
    "cp949": _everyday("euc_kr", (0xA1A1, 0xA3FE), (0xB0A1, 0xC8FE)),
    "cp950": _everyday("big5", (0xA140, 0xA343), (0xA440, 0xC67E)),
    "euc_jp": _JAPANESE,
    "koi8-u": one_of(_CYRILLIC),
    "cp866": one_of(_CYRILLIC),
    "iso8859-2": one_of(*_CENTRAL),
    "cp1253": one_of(_GREEK),
    "cp1254": one_of(_TURKISH),
    "cp1255": one_of(_HEBREW),
    "cp1256": one_of(_ARABIC),
    "cp1257": one_of(*_BALTIC),
    "cp874": one_of(_THAI),
    "cp850": one_of(*WESTERN),
    "mac-roman": one_of(*WESTERN),
}
"""The most used first."""


def is_jumbled(text: str) -> bool:
    """Whether a word mixes alphabets, or has a stray accent or a very rare character."""
    for word in words(text):
        kinds = [unicodedata.category(x) for x in word]
        names = [unicodedata.name(x, "?") for x in word if unicodedata.category(x)[0] in "LM"]
        scripts = {name.split()[0] for name in names} - _MIXING
        is_stray = kinds[0] == "Mn" or bool({"Cn", "Cc", "Co"} & set(kinds))
        han = [x for x in word if unicodedata.name(x, "").startswith("CJK")]
        is_rare = any(not any(x.encode(name, "ignore") for name in _NATIONAL) for x in han)
        is_rare |= bool(_PHONETIC_AMONG_CAPITALS.search(word))
        if is_stray or is_rare or (len(scripts) > 1 and scripts != {"LATIN", "GREEK"}):
            return True
    return False
