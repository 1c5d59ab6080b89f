"""What column names and month names mean, in the languages of the usual sources."""

import re
import unicodedata
from functools import lru_cache

# Arabic and Persian keyboards give different code points for the same letters.
_LETTERS = str.maketrans({"ي": "ی", "ى": "ی", "ك": "ک", "ة": "ه", "ł": "l", "ı": "i"})

DIGITS = str.maketrans(
    {chr(zero + i): str(i) for zero in (0x660, 0x6F0, 0x966, 0xFF10) for i in range(10)}
    | dict.fromkeys("\u200b\u200c\u200e\u200f\u202a\u202b\u202c\u061c\ufeff")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("−–—－", "-")
    | {"．": ".", "，": ",", "،": ",", "／": "/", "٪": "%", "％": "%", "’": "'"}
)


def words(text: str) -> list[str]:
    """The words of a name, without case, accents or punctuation."""
    text = unicodedata.normalize("NFKD", text.translate(DIGITS)).casefold().translate(_LETTERS)
    return re.findall(r"[^\W_]+|%", "".join(c for c in text if not unicodedata.combining(c)))


def fold(text: str) -> str:
    """One spelling for "Adj Close", "adj_close" and "<ADJCLOSE>"."""
    return "".join(words(text))


_BAR_NAMES = {
    "open": """open, opening, first, px open, adj open, اولین, اولین قیمت, باز, بازگشایی,
        قیمت بازگشایی, eröffnung, erster, ouverture, apertura, abertura, otwarcie, açılış, открытие,
        откр, 开盘, 开盘价, 始値, 시가, opnprc, openprc, prcod, ch opening price""",
    "high": """high, px high, adj high, بیشترین, بیشترین قیمت, بالاترین, hoch, plus haut, máximo,
        máxima, massimo, najwyższy, yüksek, макс, 最高, 最高价, 高値, 고가, hiprc, askhi, prchd,
        ch trade high price""",
    "low": """low, px low, adj low, کمترین, کمترین قیمت, پایین ترین, tief, plus bas, mínimo, mínima,
        najniższy, düşük, мин, 最低, 最低价, 安値, 저가, loprc, bidlo, prcld, ch trade low price""",
}
_MEANINGS = {
    "adjusted": """adj close, adjusted close, adjusted, close adj, close adjusted, adj price,
        adjusted price, adj final, adjusted closing price, قیمت تعدیل شده, پایانی تعدیل شده,
        قیمت پایانی تعدیل شده, fechamento ajustado, cierre ajustado, 調整後終値, adjprcwd,
        total return index, total returns index, tot return index gross dvds,
        tot return index net dvds""",
    "close": """close, closing, close/last, px last, final, پایانی, قیمت پایانی, بسته شدن, إغلاق,
        الإغلاق, سعر الإغلاق, schluss, schlusskurs, clôture, fermeture, cierre, fechamento,
        chiusura, zamknięcie, slot, slotkoers, kapanış, закрытие, цена закрытия, 收盘, 收盘价,
        終値, 종가, clsprc, mclsprc, prccd, prccm, dlyclose, ch closing price""",
    "price": """price, prices, last, last trade, last traded, ltp, prc, settle, settlement, قیمت,
        dlyprc, mthprc, ch last traded price,
        آخرین, آخرین قیمت, آخرین معامله, قیمت آخرین معامله, السعر, kurs, preis, zuletzt, prix,
        cours, dernier, precio, preço, último, prezzo, cena, ostatnio, koers, fiyat, şimdi, цена""",
    # These name a price only where nothing else could be one.
    "value": "value, obs value, nav, mid, rate, level, index value, مقدار, wert, valeur, valor",
    "range": ", ".join(_BAR_NAMES.values())
    + """, bid, ask, vwap, yesterday, previous, prev close, previous close, دیروز, قیمت دیروز,
        قیمت پایانی دیروز, px bid, px ask, ch previous cls price""",
    "total return": "ret, dlyret, mthret, dretwd, mretwd",
    "total": "total return",  # returns, or an index of them
    "return": """return, returns, retx, log return, daily return, change %, % change, chg %,
        pct change, change percent, بازده, بازدهی, درصد تغییر, variação, var %, rendite,
        log ret, arit ret, simple return, ret adjusted prices, ret closing prices""",
    "other": """volume, vol, tick vol, tick volume, adj volume, px volume, turnover, trades,
        open int, open interest, shares traded, market cap, change, chg, change amount, dividend,
        dividends, stock splits, capital gains, حجم, حجم معاملات, ارزش, ارزش معاملات, تعداد,
        تعداد معاملات, تغییر, الحجم, volumen, wolumen, umsatz, hacim, объем, 成交量,
        出来高, 거래량, cur mkt cap, shrout, cshoc, cshtrd, dnshrtrd, dnvaltrd""",
    "date": """date, dates, datetime, timestamp, trade date, trading date, observation date,
        time period, period, day, dt yyyymmdd, caldt, تاریخ, تاریخ شمسی, تاریخ میلادی, التاريخ,
        data, datum, fecha, dato, tarih, дата, 日期, 日付, 날짜, 일자, dlycaldt,
        mthcaldt, datadate, trddt""",
    "time": "time, زمان, ساعت, zeit, uhrzeit, heure, hora, время",
    "calendar": "year, month, week, weekday, quarter, سال, ماه, روز",
    "symbol": """symbol, ticker, tic, permno, isin, ric, secid, نماد, الرمز, symbole, símbolo,
        тикер, 代码, 证券代码, 股票代码, stkcd, ts code, gvkey, cusip, sedol, ch symbol""",
    "code": "permco, ncusip, iid, cik, shrcd, exchcd, siccd, hsiccd, naics, markettype, trdsta",
    "name": "name, code, id, stock, asset, security, instrument, series, company, نام, شرکت",
    "counter": "no, nr, n, row, obs, unnamed 0, ردیف",
    "summary": """total, totals, sum, average, mean, median, min, max, minimum, maximum, highest,
        lowest, count, جمع, جمع کل, مجموع, میانگین, summe""",
}
_MEANING = {fold(name): key for key, names in _MEANINGS.items() for name in names.split(",")}
_BAR_FIELD = {fold(name): key for key, names in _BAR_NAMES.items() for name in names.split(",")}

BAR_FIELDS = tuple(_BAR_NAMES)
PRICES = ("adjusted", "close", "price")  # in order of preference
RETURNS = ("total return", "return")
FIELDS = (*PRICES, *RETURNS, "total", "value", "range", "other")


@lru_cache(maxsize=4096)
def meaning(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    return _looked_up(name, _MEANING)


def bar_field(name: str) -> str | None:
    """Whether a column of this name holds the "open", the "high" or the "low"."""
    return _looked_up(name, _BAR_FIELD)


def _looked_up(name: str, meanings: dict[str, str]) -> str | None:
    # "4. close", "Close (USD)", "Close Price" and "price.close" are all the close.
    bare = fold(re.sub(r"^\d\w?\. |[(\[（][^%]*[)\]）]$", "", name))
    for key in (fold(name), bare, bare.removesuffix("price"), bare.removeprefix("price")):
        if key in meanings:
            return meanings[key]
    return None


def split_name(name: str) -> tuple[str, str] | None:
    """The series and the field of a name like "JPM.Close" or "Adj Close_JPM"."""
    cuts = list(re.finditer(r"[\s._:,'()|/-]+", name))
    splits = [(name[: cut.start()], name[cut.end() :]) for cut in cuts]
    splits += [(tail, head) for head, tail in splits]
    found = [
        (series.strip(" '(),"), field)
        for series, field in splits
        if fold(series) and _MEANING.get(fold(field).removesuffix("price") or "price") in FIELDS
    ]
    return max(found, key=lambda pair: len(fold(pair[1])), default=None)


def quote_side(name: str) -> str | None:
    """Whether a column of this name holds the "bid", the "ask" or the "mid" between them."""
    side = re.fullmatch(r"(?:px|best)?(bid|ask|offer|mid)(?:price|close)?", fold(name))
    return side[1].replace("offer", "ask") if side else None


_RATE_WORDS = {"yield", "yields", "yld", "ytm", "libor", "euribor", "sofr", "sonia", "estr"}
_RATE_WORDS |= {"fedfunds", "effr", "dff", "tnx", "irx", "fvx", "tyx"}
_TENOR = re.compile(r"(dgs|dtb|gs|y)\d\d?(mo)?|([a-z]{2})?\d\d?(m|mo|month|y|yr|year|年)s?")


def names_a_rate(name: str) -> bool:
    """Whether this is a usual name of an interest rate, such as "10 Yr", "DGS10" or "Yield"."""
    if "highyield" in fold(name):  # a kind of fund
        return False
    named = not _RATE_WORDS.isdisjoint(words(name)) or "interestrate" in fold(name)
    return named or bool(_TENOR.fullmatch(fold(name)))


def names_a_code(name: str) -> bool:
    """Whether whole numbers under this name identify something, and measure nothing."""
    last = words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))[-1:]  # as in "SecurityID"
    return meaning(name) in ("symbol", "code") or last in (["code"], ["id"], ["flag"])


def names_a_date(name: str) -> bool:
    """Whether numbers under this name may be taken for dates."""
    known = meaning(name) in ("date", "time", "calendar")
    return known or (len(name) < 30 and not {"date", "timestamp", "تاریخ"}.isdisjoint(words(name)))


_MONTHS = (
    "jan january januar janv janvier ene enero janeiro gen gennaio januari sty",
    "feb february februar févr février fev febrero fevereiro febbraio februari lut",
    "mar march mär märz mrz mars marzo março mrt maart",
    "apr april avr avril abr abril aprile kwi",
    "may mai mayo maio mag maggio mei maj",
    "jun june juni juin junio junho giu giugno cze",
    "jul july juli juil juillet julio julho lug luglio lip",
    "aug august août ago agosto augustus sie",
    "sep sept september septembre septiembre set setembro settembre wrz",
    "oct october okt oktober octobre octubre out outubro ott ottobre paź",
    "nov november novembre noviembre novembro lis",
    "dec december dez dezember décembre dic diciembre dezembro dicembre gru",
)
_JALALI_MONTHS = "فروردین اردیبهشت خرداد تیر مرداد شهریور مهر آبان آذر دی بهمن اسفند"
MONTH = {
    fold(name): number
    for months in (_MONTHS, _JALALI_MONTHS.split())
    for number, names in enumerate(months, 1)
    for name in names.split()
}
