"""Our guess of a table's Windows code page beside charset-normalizer's, which must be installed.

python benchmarks/libraries_encodings.py prints how many small tables of counts come back unchanged.
"""

from collections.abc import Callable, Iterator
from functools import partial

from charset_normalizer import from_bytes

from ccqns_lab.io.text import decode

NAMES = {
    "cp1252": "écho référence séquence_1 Rücklauf Präparation Größe señal relajação måling "
    "ramsey_5µs echo_90° T2±10%",
    "cp1251": "эхо Рамси опорная последовательность_1 шум калибровка КПМГ_8 спин_эхо відлуння "
    "импульс_90° ramsey_5µs опыт_№3",
    "cp932": "エコー ラムゼー 参照 系列1 スピンエコー 雑音測定 較正 パルス列 緩和 ゆらぎ ramsey_5μs echo_90°",
    "euc_kr": "에코 램지 기준 시퀀스1 스핀에코 잡음측정 보정 펄스열 이완 큐비트_2 ramsey_5μs echo_90°",
    "gbk": "回波 拉姆齐 参考 序列1 自旋回波 噪声测量 校准 脉冲序列 弛豫 量子比特_2 ramsey_5μs echo_90°",
}


def tables(names: list[str]) -> Iterator[str]:
    """A table for each name alone, and one for it with the next name."""
    for first, second in zip(names, [*names[1:], names[0]], strict=True):
        for chosen in ([first], [first, second]):
            rows = (f"{name},{axis}+,{axis},1000,137\n" for name in chosen for axis in "xyz")
            yield "sequence,prepare,measure,shots,ones\n" + "".join(rows)


def library(data: bytes, pages: list[str] | None = None) -> str:
    return str(from_bytes(data, cp_isolation=pages).best())


READERS: dict[str, Callable[[bytes], str]] = {
    "ours": lambda data: decode(data, "counts.csv").content,
    "charset-normalizer": library,
    "with cp_isolation": partial(library, pages=list(NAMES)),
}


def main() -> None:
    cases = {page: [(text, text.encode(page)) for text in tables(NAMES[page].split())] for page in NAMES}
    cases["all"] = [case for each in cases.values() for case in each]
    print(f"| Code page | Tables | {' | '.join(READERS)} |\n{'|---' * (2 + len(READERS))}|")
    for page, each in cases.items():
        right = (sum(read(data) == text for text, data in each) for read in READERS.values())
        print(f"| {page} | {len(each)} | {' | '.join(map(str, right))} |")


if __name__ == "__main__":
    main()
