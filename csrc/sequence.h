// One sequence's part of the whitened density: `Plain` of torchrem/inference/density.py, fused.
#pragma once

#include "likelihood.h"

namespace {

struct Columns {
  std::vector<std::size_t> varying, shared;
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

  Vector location, log_scale, degrees;  // `degrees` is empty under a normal prior
  Vector z, effects, beta, gradient, by_z, by_population;
  Lanes log_likelihood, log_density;

  Sequence(const Columns& columns, std::size_t workspace)
      : location(columns.terms()),
        beta(columns.terms()),
        gradient(columns.terms()),
        by_population(columns.terms() + 2 * columns.varying.size()),
        columns_(columns),
        size_(columns.varying.size()),
        factor_(size_ * size_),
        inverse_(size_ * size_),
        work_(workspace) {
    for (Vector* one : {&log_scale, &z, &effects, &by_z, &prior_, &precision_, &mean_, &force_}) {
      one->resize(size_);
    }
  }

  void evaluate(const Gaussian& gaussian, const std::vector<Likelihood>& networks, bool whitened) {
    log_density = factorise(gaussian);
    whitened ? colour() : whiten();
    beta = location;
    for (std::size_t i = 0; i < size_; ++i) beta[columns_.varying[i]] = effects[i];
    Lanes value = {};
    std::size_t first = 0;
    for (const Likelihood& network : networks) {
      value += network.evaluate(beta.data() + first, gradient.data() + first, work_.data());
      first += network.terms();
    }
    log_likelihood = where(value - value == 0, value, all(-INFINITE));
    log_density += log_likelihood + prior();
    transport(gaussian);
  }

 private:
  // H + Λ = L L'. Sets L' and W = L⁻¹, row by row, and the mean. Returns log |W|.
  Lanes factorise(const Gaussian& gaussian) {
    const std::size_t n = size_, terms = columns_.terms();
    Lanes log_det = {};
    std::fill(mean_.begin(), mean_.end(), all(0));
    for (std::size_t i = 0; i < n; ++i) {
      const double* information = gaussian.information + i * terms;
      prior_[i] = exponential(-2 * log_scale[i]);
      precision_[i] = gaussian.weight[i] * prior_[i];
      force_[i] = gaussian.natural[i] + precision_[i] * location[columns_.varying[i]];
      for (std::size_t term : columns_.shared) force_[i] -= information[term] * location[term];

      // Row i of [L' W] is that of [H + Λ, I], less the rows before it, over L_ii.
      Lanes *upper = &factor_[i * n], *lower = &inverse_[i * n];
      for (std::size_t j = i; j < n; ++j) upper[j] = all(information[columns_.varying[j]]);
      upper[i] += precision_[i];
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

  // matrix[i][j] -= Σ_k<i L_ik matrix[k][j] for j in [low, high), four columns at a time.
  void subtract_earlier(std::size_t i, Lanes* matrix, std::size_t low, std::size_t high,
                        bool triangular) const {
    const std::size_t n = size_;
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
    Lanes sum = {};
    for (std::size_t j = 0; j <= i; ++j) sum += inverse_[i * size_ + j] * vector[j];
    return sum;
  }

  void add_row(std::size_t i, Lanes multiple, Vector& vector) const {
    for (std::size_t j = 0; j <= i; ++j) vector[j] += inverse_[i * size_ + j] * multiple;
  }

  void colour() {
    effects = mean_;
    for (std::size_t i = 0; i < size_; ++i) add_row(i, z[i], effects);
  }

  void whiten() {
    for (std::size_t i = 0; i < size_; ++i) {
      z[i] = all(0);
      for (std::size_t j = i; j < size_; ++j)
        z[i] += factor_[i * size_ + j] * (effects[j] - mean_[j]);
    }
  }

  // log p(β_k | θ) without a Student-t's constant. Sets its gradient in the population at fixed β,
  // and `force_` to the whole density's gradient in the varying effects.
  Lanes prior() {
    Lanes value = {}, *by_log_scale = by_population.data() + columns_.terms();
    for (std::size_t i = 0; i < size_; ++i) {
      const std::size_t term = columns_.varying[i];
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
      value -= log_scale[i];
      by_population[term] = pull;
      by_log_scale[i] = deviation * pull - 1;
      force_[i] = gradient[term] - pull;
    }
    return value;
  }

  // Adds what reaches the population through β and log |W| at fixed z: `transport_gradient`.
  void transport(const Gaussian& gaussian) {
    const std::size_t n = size_, terms = columns_.terms();
    Lanes *spread = factor_.data(), *through = prior_.data();  // both have served their turn
    for (std::size_t i = 0; i < n; ++i) {
      const Lanes white = by_z[i] = dot_row(i, force_), own = z[i], half = (1 - own * white) / 2;
      spread[i] = through[i] = all(0);
      for (std::size_t j = 0; j <= i; ++j) {
        const Lanes entry = inverse_[i * n + j];
        spread[j] += entry * white;
        through[j] += entry * (spread[j] * own + entry * half);
      }
    }
    for (std::size_t term : columns_.shared) by_population[term] = gradient[term];
    for (std::size_t i = 0; i < n; ++i) {
      const std::size_t term = columns_.varying[i];
      by_population[term] += precision_[i] * spread[i];
      by_population[terms + i] -=
          2 * precision_[i] * (spread[i] * (location[term] - mean_[i]) - through[i]);
      for (std::size_t other : columns_.shared) {
        by_population[other] -= spread[i] * gaussian.information[i * terms + other];
      }
    }
  }

  Columns columns_;
  std::size_t size_;
  Vector prior_, precision_, mean_, force_, factor_, inverse_, work_;  // prior_ is 1 / σ²
};

}  // namespace
