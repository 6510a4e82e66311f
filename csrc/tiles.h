// One sequence's rows in the dense tiles of torchrem/design/tiles.py, which are read in place.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "lanes.h"

namespace {

// Consecutive tiles of one slab. Under a clock there are no counts.
struct Tiles {
  const double *columns, *weight, *count;
  std::size_t strata, members;

  // Returns the cost, and takes its gradient from `gradient`. `rate` has room for the members.
  // Up to `MOST` terms have a loop of their own, which keeps the sums in registers.
  template <std::size_t MOST = 12>
  Lanes cost(std::size_t terms, const Lanes* beta, Lanes* gradient, Lanes* rate) const {
    if constexpr (MOST > 0) {
      if (terms < MOST) return cost<MOST - 1>(terms, beta, gradient, rate);
      if (terms == MOST) {
        Lanes sums[MOST];
        std::copy_n(gradient, MOST, sums);
        const Lanes value = add(std::integral_constant<std::size_t, MOST>(), beta, sums, rate);
        std::copy_n(sums, MOST, gradient);
        return value;
      }
    }
    return add(terms, beta, gradient, rate);
  }

 private:
  template <typename Size>
  Lanes add(Size terms, const Lanes* beta, Lanes* gradient, Lanes* rate) const {
    Lanes value = {};
    for (std::size_t stratum = 0; stratum < strata; ++stratum) {
      if (count && !count[stratum]) continue;
      const double *rows = columns + stratum * members * terms, *own = weight + stratum * members;
      for (std::size_t m = 0; m < members; ++m) {
        Lanes sums[2] = {};
        for (std::size_t p = 0; p < terms; ++p) sums[p % 2] += rows[m * terms + p] * beta[p];
        rate[m] = sums[0] + sums[1];
      }
      Lanes total = {};
      for (std::size_t m = 0; m < members; ++m) total += rate[m] = own[m] * exponential(rate[m]);
      value += count ? count[stratum] * logarithm(total) : total;
      const Lanes share = count ? count[stratum] / total : all(1);
      for (std::size_t m = 0; m < members; ++m) {
        const Lanes expected = rate[m] * share;
        for (std::size_t p = 0; p < terms; ++p) gradient[p] -= rows[m * terms + p] * expected;
      }
    }
    return value;
  }
};

}  // namespace
