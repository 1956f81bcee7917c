# The compiled twin of machine.py. A divisor is positive, and a quotient fits in 64 bits.
# Where C has no 128-bit integer, as with MSVC, a product is kept in two words.
# Defining KNAPSACK_NO_INT128 selects that code with any compiler.

ctypedef long long i64
ctypedef long long[::1] Vector

cdef extern from *:
    """
    #if defined(__SIZEOF_INT128__) && !defined(KNAPSACK_NO_INT128)

    static inline int exceeds(long long a, long long b, long long c, long long d) {
        return (__int128)a * b > (__int128)c * d;
    }
    static inline long long scaled(long long a, long long b, long long c) {
        __int128 product = (__int128)a * b;
        if (product >= 0 && product <= LLONG_MAX) return (long long)product / c;
        return (long long)(product / c - (product % c < 0));
    }

    #else

    typedef unsigned long long word;
    typedef struct { word high, low; } two_words;

    /* In two's complement, by long multiplication with digits of 32 bits. */
    static inline two_words multiply(long long a, long long b) {
        const word digit = 0xFFFFFFFF;
        word x = (word)a, y = (word)b;
        word first = (x & digit) * (y & digit);
        word second = (x >> 32) * (y & digit) + (first >> 32);
        word third = (x & digit) * (y >> 32) + (second & digit);
        two_words product;
        product.low = x * y;
        product.high = (x >> 32) * (y >> 32) + (second >> 32) + (third >> 32);
        product.high -= (a < 0 ? y : 0) + (b < 0 ? x : 0);
        return product;
    }
    /* By long division, a bit at a time. The divisor is below 2**63, so no shift overflows. */
    static inline word divide(two_words dividend, word divisor) {
        word rest = dividend.high, bits = dividend.low;
        if (rest == 0) return bits / divisor;
        for (int step = 0; step < 64; step++) {
            rest = rest << 1 | bits >> 63;
            bits = bits << 1 | (rest >= divisor);
            rest = rest >= divisor ? rest - divisor : rest;
        }
        return bits;
    }
    static inline int exceeds(long long a, long long b, long long c, long long d) {
        two_words left = multiply(a, b), right = multiply(c, d);
        if (left.high == right.high) return left.low > right.low;
        return (long long)left.high > (long long)right.high;
    }
    static inline long long scaled(long long a, long long b, long long c) {
        two_words product = multiply(a, b);
        /* Rounding down, a negative p has p / c == ~(~p / c). */
        word sign = (long long)product.high < 0 ? ~(word)0 : 0;
        product.high ^= sign;
        product.low ^= sign;
        return (long long)(divide(product, (word)c) ^ sign);
    }

    #endif
    """
    bint exceeds(i64 a, i64 b, i64 c, i64 d) noexcept nogil
    i64 scaled(i64 a, i64 b, i64 c) noexcept nogil
