"""Pauli words on many wires, rewritten on as few as keep all their products.

Only two things about a set of words enter the error of a time step: which of them commute, and how they
multiply. Two words that do not commute behave like X and Z of one qubit, however long they are. Dividing them
out of all other words leaves a smaller set, and at last words that all commute.
"""

from collections.abc import Iterable
from itertools import combinations

from qdiffuse.dilations.pauli import Word

Images = dict[Word, tuple[float, Word]]
"""For each word, the sign and the word that stand for it."""

_Bits = tuple[int, int]  # The places that hold X or Y, and those that hold Z or Y.


def shortened(words: Iterable[Word], most: int) -> Images | None:
    """The words on at most ``most`` places, or None if they need more.

    Where the words conserve more signs than there are places left, the others are taken to be +1.
    """
    left = {word: _bits(word) for word in sorted(words)}
    images = dict.fromkeys(left, (1 + 0j, (0, 0)))

    def divide(word: Word, factor: _Bits, image: _Bits) -> None:
        phase, left[word] = _product(factor, left[word])
        turn, bits = _product(images[word][1], image)
        images[word] = images[word][0] * phase * turn, bits

    place = 0
    while pair := next((two for two in combinations(sorted(set(left.values())), 2) if _clash(*two)), None):
        if place == most:
            return None
        for word in left:
            for factor, other, image in ((*pair, (1 << place, 0)), (*pair[::-1], (0, 1 << place))):
                if _clash(left[word], other):
                    divide(word, factor, image)
        place += 1
    while any(factor := max(left.values(), default=(0, 0))):
        for word, (x, z) in left.items():
            if (x ^ factor[0], z ^ factor[1]) < (x, z):  # It holds the factor's highest bit.
                divide(word, factor, (0, (place < most) << place))
        place += 1
    return {word: (sign.real, _word(bits)) for word, (sign, bits) in images.items()}


def _bits(word: Word) -> _Bits:
    x, z = (sum(1 << place for place, letter in word if letter != absent) for absent in "ZX")
    return x, z


def _word(bits: _Bits) -> Word:
    letters = ["IXZY"[(bits[0] >> at & 1) + 2 * (bits[1] >> at & 1)] for at in range(max(bits).bit_length())]
    return tuple((place, letter) for place, letter in enumerate(letters) if letter != "I")


def _clash(first: _Bits, second: _Bits) -> bool:
    """Whether two words anticommute."""
    return bool((first[0] & second[1] ^ first[1] & second[0]).bit_count() % 2)


def _product(first: _Bits, second: _Bits) -> tuple[complex, _Bits]:
    (a, b), (c, d) = first, second
    turns = (
        (a & b).bit_count() + (c & d).bit_count() + 2 * (b & c).bit_count() - ((a ^ c) & (b ^ d)).bit_count()
    )
    return 1j ** (turns % 4), (a ^ c, b ^ d)
