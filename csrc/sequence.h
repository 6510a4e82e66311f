// One sequence's part of the whitened density: `Plain` of torchrem/inference/density.py, fused.
#pragma once

#include "likelihood.h"

namespace {

// The varying terms whose columns are 0 throughout the sequence come last, after `live` others, and
// stay out of the matrices. `order` is each one's place among the model's varying terms.
struct Columns {
  std::vector<std::size_t> varying, shared, order;
  std::size_t live = 0;
  std::size_t terms() const { return varying.size() + shared.size(); }
};

// The Gaussian that stands in for a sequence's likelihood: its rows of `Whitening`.
struct Gaussian {
  const double *information, *natural, *weight;
};

// A thread's memory for one sequence of four chains. Fill the population, and z or `effects`.
class Sequence {
 public:
  using Vector = std::vector<Lanes>;

  Vector location, log_scale, degrees, coupling;  // the last two may be empty: see `Population`
  Vector z, effects, beta, gradient, by_z, by_population;
  Lanes log_likelihood, log_density;

  Sequence(const Columns& columns, std::size_t workspace)
      : location(columns.terms()),
        beta(columns.terms()),
        gradient(columns.terms()),
        by_population(columns.terms() + columns.varying.size() * (columns.varying.size() + 3) / 2),
        size_(columns.varying.size()),
        factor_(size_ * size_),
        inverse_(size_ * size_),
        work_(workspace) {
    for (Vector* one : {&log_scale, &z, &effects, &by_z, &prior_, &precision_, &mean_, &force_,
                        &coupled_, &gap_, &lone_}) {
      one->resize(size_);
    }
  }

  void evaluate(const Columns& columns, const Gaussian& gaussian,
                const std::vector<Likelihood>& networks, bool whitened) {
    columns_ = &columns, live_ = columns.live;
    for (Vector* one : {&log_scale, &degrees, whitened ? &z : &effects}) {
      if (!one->empty()) reorder(one->data(), false);
    }
    log_density = factorise(gaussian);
    whitened ? colour() : whiten();
    beta = location;
    for (std::size_t i = 0; i < size_; ++i) beta[columns_->varying[i]] = effects[i];
    Lanes value = {};
    std::size_t first = 0;
    for (const Likelihood& network : networks) {
      value += network.evaluate(beta.data() + first, gradient.data() + first, work_.data());
      first += network.terms();
    }
    log_likelihood = where(value - value == 0, value, all(-INFINITE));
    log_density += log_likelihood + prior();
    transport(gaussian);
    Lanes* by_log_scale = by_population.data() + columns.terms();
    for (Lanes* one : {z.data(), by_z.data(), by_log_scale}) reorder(one, true);
    if (!degrees.empty()) reorder(by_log_scale + size_, true);
  }

 private:
  // From the model's order of the varying terms to this sequence's, or back.
  void reorder(Lanes* values, bool back) {
    if (live_ == size_) return;
    std::copy_n(values, size_, gap_.begin());
    for (std::size_t i = 0; i < size_; ++i) {
      const std::size_t place = columns_->order[i];
      values[back ? place : i] = gap_[back ? i : place];
    }
  }

  // H + Λ = L L'. Sets L' and W = L⁻¹, row by row, and the mean. Returns log |W|.
  Lanes factorise(const Gaussian& gaussian) {
    const std::size_t n = live_, terms = columns_->terms();
    Lanes log_det = {};
    std::fill(mean_.begin(), mean_.end(), all(0));
    couple([&](std::size_t i) { return location[columns_->varying[i]]; });
    for (std::size_t i = 0; i < size_; ++i) {
      const std::size_t place = columns_->order[i];
      const double* information = gaussian.information + place * terms;
      prior_[i] = exponential(-2 * log_scale[i]);
      precision_[i] = gaussian.weight[place] * prior_[i];
      force_[i] =
          gaussian.natural[place] + precision_[i] * location[columns_->varying[i]] + coupled_[i];
      for (std::size_t term : columns_->shared) force_[i] -= information[term] * location[term];
      if (i >= n) {
        log_det += logarithm(lone_[i] = 1 / square_root(precision_[i]));
        mean_[i] = force_[i] / precision_[i];
        continue;
      }

      // Row i of [L' W] is that of [H + Λ, I], less the rows before it, over L_ii.
      Lanes *upper = &factor_[i * n], *lower = &inverse_[i * n];
      for (std::size_t j = i; j < n; ++j) upper[j] = all(information[columns_->varying[j]]);
      upper[i] += precision_[i];
      for (std::size_t j = i + 1; j < n && !coupling.empty(); ++j) upper[j] += coupling[row(j) + i];
      std::fill_n(lower, n, all(0));
      lower[i] = all(1);
      subtract_earlier(i, factor_.data(), i, n, false);
      subtract_earlier(i, inverse_.data(), 0, i, true);
      const Lanes scale = 1 / square_root(upper[i]);
      for (std::size_t j = i; j < n; ++j) upper[j] *= scale;
      for (std::size_t j = 0; j <= i; ++j) lower[j] *= scale;
      log_det += logarithm(scale);
      add_row(i, dot_row(i, force_), mean_);
    }
    return log_det;
  }

  // Where row i starts among the entries below a diagonal.
  static std::size_t row(std::size_t i) { return i * (i - 1) / 2; }

  // Sets `coupled_` to Λ without its diagonal, times a vector.
  template <typename Entry>
  void couple(Entry entry) {
    std::fill(coupled_.begin(), coupled_.end(), all(0));
    for (std::size_t i = 1; i < size_ && !coupling.empty(); ++i) {
      const Lanes own = entry(i), *below = &coupling[row(i)];
      Lanes sum = {};
      for (std::size_t j = 0; j < i; ++j) {
        sum += below[j] * entry(j);
        coupled_[j] += below[j] * own;
      }
      coupled_[i] = sum;
    }
  }

  // matrix[i][j] -= Σ_k<i L_ik matrix[k][j] for j in [low, high), four columns at a time.
  void subtract_earlier(std::size_t i, Lanes* matrix, std::size_t low, std::size_t high,
                        bool triangular) const {
    const std::size_t n = live_;
    const Lanes* multiple = &factor_[i];
    std::size_t j = low;
    for (; j + 4 <= high; j += 4) {
      Lanes sums[4] = {};
      for (std::size_t k = triangular ? j : 0; k < i; ++k) {
        for (int m = 0; m < 4; ++m) sums[m] += multiple[k * n] * matrix[k * n + j + m];
      }
      for (int m = 0; m < 4; ++m) matrix[i * n + j + m] -= sums[m];
    }
    for (; j < high; ++j) {
      Lanes sum = {};
      for (std::size_t k = triangular ? j : 0; k < i; ++k)
        sum += multiple[k * n] * matrix[k * n + j];
      matrix[i * n + j] -= sum;
    }
  }

  Lanes dot_row(std::size_t i, const Vector& vector) const {
    if (i >= live_) return lone_[i] * vector[i];
    Lanes sum = {};
    for (std::size_t j = 0; j <= i; ++j) sum += inverse_[i * live_ + j] * vector[j];
    return sum;
  }

  void add_row(std::size_t i, Lanes multiple, Vector& vector) const {
    if (i >= live_) vector[i] += lone_[i] * multiple;
    for (std::size_t j = 0; j <= i && i < live_; ++j)
      vector[j] += inverse_[i * live_ + j] * multiple;
  }

  void colour() {
    effects = mean_;
    for (std::size_t i = 0; i < size_; ++i) add_row(i, z[i], effects);
  }

  void whiten() {
    for (std::size_t i = 0; i < size_; ++i) {
      z[i] = i < live_ ? all(0) : (effects[i] - mean_[i]) / lone_[i];
      for (std::size_t j = i; j < live_; ++j)
        z[i] += factor_[i * live_ + j] * (effects[j] - mean_[j]);
    }
  }

  // log p(β_k | θ) without a Student-t's constant. Sets its gradient in the population at fixed β,
  // and `force_` to the whole density's gradient in the varying effects.
  Lanes prior() {
    Lanes value = {}, *by_log_scale = by_population.data() + columns_->terms();
    couple([&](std::size_t i) { return effects[i] - location[columns_->varying[i]]; });
    for (std::size_t i = 0; i < size_; ++i) {
      const std::size_t term = columns_->varying[i];
      const Lanes deviation = effects[i] - location[term];
      Lanes pull = deviation * prior_[i];
      const Lanes square = deviation * pull;
      if (degrees.empty()) {
        value -= square / 2;
      } else {
        const Lanes nu = degrees[i], ratio = square / nu, sum = 1 + ratio;
        const Lanes log1p = logarithm(sum) + (ratio - (sum - 1)) / sum;
        pull *= (nu + 1) / (nu + square);
        value -= (nu + 1) / 2 * log1p;
        by_log_scale[size_ + i] = (deviation * pull - nu * log1p) / 2;
      }
      value -= log_scale[i] + deviation * coupled_[i] / 2;
      by_log_scale[i] = deviation * pull - 1;
      by_population[term] = pull += coupled_[i];
      force_[i] = gradient[term] - pull;
    }
    return value;
  }

  // Adds what reaches the population through β and log |W| at fixed z: `transport_gradient`.
  void transport(const Gaussian& gaussian) {
    const std::size_t n = size_, terms = columns_->terms();
    Lanes *pulled = factor_.data(), *through = prior_.data();  // both have served their turn
    for (std::size_t i = 0; i < n; ++i) {
      const Lanes white = by_z[i] = dot_row(i, force_), own = z[i], half = (1 - own * white) / 2;
      pulled[i] = through[i] = all(0);
      const Lanes* entries = i < live_ ? &inverse_[i * live_] : lone_.data();
      for (std::size_t j = i < live_ ? 0 : i; j <= i; ++j) {
        const Lanes entry = entries[j];
        pulled[j] += entry * white;
        through[j] += entry * (pulled[j] * own + entry * half);
      }
    }
    couple([&](std::size_t i) { return pulled[i]; });
    if (!coupling.empty()) transport_coupling(pulled);
    for (std::size_t term : columns_->shared) by_population[term] = gradient[term];
    for (std::size_t i = 0; i < n; ++i) {
      const std::size_t term = columns_->varying[i];
      by_population[term] += precision_[i] * pulled[i] + coupled_[i];
      by_population[terms + i] -=
          2 * precision_[i] * (pulled[i] * (location[term] - mean_[i]) - through[i]);
      for (std::size_t other : columns_->shared) {
        by_population[other] -=
            pulled[i] * gaussian.information[columns_->order[i] * terms + other];
      }
    }
  }

  // The whole gradient in Λ below its diagonal, from W'W g in `pulled`.
  void transport_coupling(const Lanes* pulled) {
    const std::size_t n = size_;
    Lanes* by_coupling = by_population.data() + columns_->terms() + n;
    // `running` is as in `_factor_gradient`. Its first row is not needed.
    Lanes *deviation = force_.data(), *running = factor_.data() + n, *sum = gap_.data();
    std::fill_n(sum, n, all(0));
    for (std::size_t r = 0; r < n; ++r) {
      const Lanes white = by_z[r], own = z[r], half = (1 - own * white) / 2;
      for (std::size_t j = 0; j <= r; ++j) {
        sum[j] += inverse_[r * n + j] * white;
        if (r) running[(r - 1) * n + j] = sum[j] * own + inverse_[r * n + j] * half;
      }
    }
    for (std::size_t i = 0; i < n; ++i) {
      deviation[i] = effects[i] - location[columns_->varying[i]];
      gap_[i] = location[columns_->varying[i]] - mean_[i];
      Lanes* out = by_coupling + row(i);
      for (std::size_t j = 0; j < i; ++j) {
        Lanes total = pulled[i] * gap_[j] + pulled[j] * gap_[i] - deviation[i] * deviation[j];
        Lanes other = {};
        for (std::size_t r = i; r < n; ++r) {
          total -= inverse_[r * n + i] * running[(r - 1) * n + j];
          other += inverse_[r * n + j] * running[(r - 1) * n + i];
        }
        out[j] = total - other;
      }
    }
  }

  const Columns* columns_ = nullptr;
  std::size_t size_, live_ = 0;
  // prior_ is 1 / σ², and lone_ is W's diagonal for the terms that are not live.
  Vector prior_, precision_, mean_, force_, coupled_, gap_, lone_, factor_, inverse_, work_;
};

}  // namespace
