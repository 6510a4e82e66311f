// The sum of the rates' product over all sets of k receivers. torchrem/design/set_sums.py has its
// twin.
#pragma once

#include "rows.h"

namespace {

struct Numbers {
  static constexpr double ZERO = 0, ONE = 1;
  static Lanes of(Lanes x) { return x; }
  static Lanes plus(Lanes a, Lanes b) { return a + b; }
  static Lanes times(Lanes a, Lanes b) { return a * b; }
  static Lanes ratio(Lanes a, Lanes b) { return a / b; }
};

struct Logs {
  static constexpr double ZERO = -1e30, ONE = 0;
  static Lanes of(Lanes x) { return where(x < DBL_MIN, all(ZERO), logarithm(x)); }
  static Lanes plus(Lanes a, Lanes b) {
    const Lanes high = where(a > b, a, b), low = where(a > b, b, a);
    return high + logarithm(1 + exponential(low - high));
  }
  static Lanes times(Lanes a, Lanes b) { return a + b; }
  static Lanes ratio(Lanes a, Lanes b) { return exponential(a - b); }
};

// e_k of n rates, as `Form` holds a number. Writes each one's chance of being in the set. `work`
// has room for (n + 2) (k + 1).
template <typename Form>
Lanes polynomial(const Lanes* rate, std::size_t n, std::size_t k, Lanes* chance, Lanes* work) {
  Lanes *after = work, *before = work + k + 1;  // e_r of those after j, and of those before each j
  std::fill_n(work, 2 * (k + 1), all(Form::ZERO));
  after[0] = before[0] = all(Form::ONE);
  for (std::size_t j = 0; j < n; ++j, before += k + 1) {
    const Lanes own = Form::of(rate[j]);
    Lanes* next = before + k + 1;
    next[0] = before[0];
    for (std::size_t r = 1; r <= k; ++r) {
      next[r] = Form::plus(before[r], Form::times(own, before[r - 1]));
    }
  }
  const Lanes total = before[k];
  for (std::size_t j = n; j-- > 0;) {
    const Lanes own = Form::of(rate[j]);
    Lanes others = all(Form::ZERO);
    before -= k + 1;
    for (std::size_t r = 0; r < k; ++r) {
      others = Form::plus(others, Form::times(before[r], after[k - 1 - r]));
    }
    chance[j] = Form::ratio(Form::times(own, others), total);
    for (std::size_t r = k - 1; r > 0; --r) {
      after[r] = Form::plus(after[r], Form::times(own, after[r - 1]));
    }
  }
  return total;
}

// One sequence's events that go to several receivers.
class Sets {
 public:
  Sets() = default;

  // `receivers` has a row for each event, with the weights of its possible receivers' rates.
  Sets(Rows receivers, const std::vector<double>& sizes) : receivers_(std::move(receivers)) {
    for (std::size_t event = 0; event < sizes.size(); ++event) {
      const double n = receivers_.starts[event + 1] - receivers_.starts[event], k = sizes[event];
      if (!(1 <= k && k <= n)) throw std::invalid_argument("A set has too many receivers.");
      sizes_.push_back(static_cast<std::size_t>(k));
      // Above this total, the products that underflow are too small to matter.
      least_.push_back(
          std::exp(std::lgamma(n + 1) - std::lgamma(k + 1) - std::lgamma(n - k + 1) - 600));
      workspace_ = std::max(workspace_, static_cast<std::size_t>((n + 2) * (k + 3)));
      entries_ += static_cast<std::size_t>(n * k);
    }
  }

  std::size_t workspace() const { return workspace_; }
  std::size_t entries() const { return entries_; }

  // The cost. Adds how often each row is expected in a set to `expected`.
  Lanes evaluate(const Lanes* rate, Lanes* expected, Lanes* work) const {
    Lanes cost = {};
    for (std::size_t event = 0; event < sizes_.size(); ++event) {
      const std::size_t first = receivers_.starts[event], k = sizes_[event];
      const std::size_t n = receivers_.starts[event + 1] - first;
      const std::int32_t* row = receivers_.columns.data() + first;
      Lanes *own = work, *chance = work + n, top = {};
      for (std::size_t j = 0; j < n; ++j) {
        own[j] = receivers_.values[first + j] * rate[row[j]];
        top = where(own[j] > top, own[j], top);
      }
      const Lanes unit = 1 / top;
      for (std::size_t j = 0; j < n; ++j) own[j] *= unit;
      const Lanes total = polynomial<Numbers>(own, n, k, chance, chance + n);
      const auto sound = (total > least_[event]) & (total < 1e250);
      const bool plain = sound[0] & sound[1] & sound[2] & sound[3];
      const Lanes value =
          plain ? logarithm(total) : polynomial<Logs>(own, n, k, chance, chance + n);
      // Fewer than k rates that are not 0 give no value, as an overflow does.
      cost += where(value > Logs::ZERO / 2, value, all(UNDEFINED));
      cost += static_cast<double>(k) * logarithm(top);
      for (std::size_t j = 0; j < n; ++j) expected[row[j]] += chance[j];
    }
    return cost;
  }

 private:
  Rows receivers_;
  std::vector<std::size_t> sizes_;
  std::vector<double> least_;
  std::size_t workspace_ = 0, entries_ = 0;
};

}  // namespace
