// Four chains side by side in one vector, with exp and log for all four at once.
#pragma once

#include <cfloat>
#include <cmath>
#include <cstdint>
#include <limits>

namespace {

constexpr int WIDTH = 4;
using Lanes = double __attribute__((vector_size(8 * WIDTH)));
using Bits = std::uint64_t __attribute__((vector_size(8 * WIDTH)));

constexpr double INFINITE = std::numeric_limits<double>::infinity();
constexpr double UNDEFINED = std::numeric_limits<double>::quiet_NaN();
// log 2 in two parts, the first so short that its product with an exponent is exact.
constexpr double LOG2_HEAD = 0x1.62e42fp-1, LOG2_TAIL = 0x1.df473de6af279p-26;
// Adding this rounds a number to an integer, and leaves that integer in the low bits.
constexpr double ROUNDER = 0x1.8p52;

inline Lanes all(double value) { return Lanes{value, value, value, value}; }

// `mask` is the result of a comparison.
template <typename Mask>
inline Lanes where(Mask mask, Lanes yes, Lanes no) {
  return (Lanes)(((Bits)mask & (Bits)yes) | (~(Bits)mask & (Bits)no));
}

inline Lanes square_root(Lanes x) {
  for (int lane = 0; lane < WIDTH; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

// exp x = 2^n exp r with |r| <= log(2) / 2, by Taylor's series to r^13.
// Below exp(-708) it gives 0, and above exp(709) infinity.
inline Lanes exponential(Lanes x) {
  const Lanes rounded = x * 0x1.71547652b82fep0 + ROUNDER, n = rounded - ROUNDER;
  const Lanes r = x - n * LOG2_HEAD - n * LOG2_TAIL, r2 = r * r;
  Lanes sum = r * (1. / 6227020800) + 1. / 479001600;
  sum = sum * r2 + (r * (1. / 39916800) + 1. / 3628800);
  sum = sum * r2 + (r * (1. / 362880) + 1. / 40320);
  sum = sum * r2 + (r * (1. / 5040) + 1. / 720);
  sum = sum * r2 + (r * (1. / 120) + 1. / 24);
  sum = sum * r2 + (r * (1. / 6) + 1. / 2);
  sum = sum * r2 + r + 1;
  const Lanes power = (Lanes)(((Bits)rounded + 1023) << 52);
  return where(x < -708, all(0), where(x > 709, all(INFINITE), sum * power));
}

// log x = n log 2 + 2 artanh s with s = (m - 1) / (m + 1), for x = 2^n m and 1/sqrt 2 <= m <
// sqrt 2. It gives NaN unless x is a positive, finite and normal number.
inline Lanes logarithm(Lanes x) {
  const Bits exponent = (Bits)(x * 0x1.6a09e667f3bcdp0) >> 52;
  const Lanes m = (Lanes)((Bits)x - ((exponent - 1023) << 52));
  const Lanes n = (Lanes)(exponent + (Bits)all(ROUNDER)) - (ROUNDER + 1023);
  const Lanes s = (m - 1) / (m + 1), s2 = s * s;
  Lanes sum = all(2. / 21);
#pragma GCC unroll 10
  for (int power = 19; power > 0; power -= 2) sum = sum * s2 + 2. / power;
  const Lanes value = n * LOG2_HEAD + (sum * s + n * LOG2_TAIL);
  return where((x >= DBL_MIN) & (x <= DBL_MAX), value, all(UNDEFINED));
}

}  // namespace
