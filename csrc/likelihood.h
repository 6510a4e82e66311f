// One sequence's log-likelihood under one network. torchrem/design/kernels.py has the formulas.
#pragma once

#include <algorithm>
#include <numeric>

#include "rows.h"
#include "sets.h"
#include "tiles.h"

namespace {

// A network's design for all sequences. It is Tiled if it has `tiles` for each sequence, a Hazard
// if it has `exposure`, and else a Normaliser.
struct Network {
  Csr columns, by_sequence, exposure, join, counts, tree;  // `columns` is transposed
  Csr set_sizes, set_receivers;  // sequences × events, and events × rows; empty without sets
  std::vector<std::vector<Tiles>> tiles;
  const double *observed = nullptr, *magnitude = nullptr, *constant = nullptr, *floor = nullptr;
  std::size_t terms = 0;
  std::int32_t first_cell = 0, cells = 0;  // its first patterns, and their place among all cells
  bool hazard = false, has_tree = false;
};

struct Numberings {
  Numbering patterns, rows, nodes, strata, sets;

  explicit Numberings(const Network& network)
      : patterns(network.columns.width),
        rows(network.counts.width),
        nodes(network.counts.rows),
        strata(network.by_sequence.width),
        sets(network.set_sizes.width) {}
};

class Likelihood {
 public:
  Likelihood(const Network& network, std::int32_t sequence, Numberings& numbers)
      : observed_(network.observed + sequence * network.terms,
                  network.observed + (sequence + 1) * network.terms),
        constant_(network.constant[sequence]),
        hazard_(network.hazard),
        has_tree_(network.has_tree) {
    const double* magnitude = network.magnitude + sequence * network.terms;
    for (std::size_t p = 0; p < terms(); ++p) read_.push_back(observed_[p] || magnitude[p]);
    if ((tiled_ = !network.tiles.empty())) {
      tiles_ = network.tiles[sequence];
      for (const Tiles& some : tiles_) patterns_ = std::max(patterns_, some.members);
      return;
    }
    if (hazard_) {
      Rows(network.by_sequence, {sequence}, numbers.patterns);  // one factor's patterns come first
      numbers.patterns.sort_by_length(network.exposure);
      exposure_ = Rows(network.exposure, numbers.patterns.met(), numbers.patterns);
    } else {
      weight_ = Rows(network.by_sequence, {sequence}, numbers.strata).values;
      for (std::int32_t stratum : numbers.strata.met()) {
        floor_.push_back(network.floor ? network.floor[stratum] : 0);
      }
      if (has_tree_) {
        Rows(network.tree, numbers.strata.met(), numbers.nodes);
        numbers.nodes.sort_by_length(network.counts);
        tree_ = Rows(network.tree, numbers.strata.met(), numbers.nodes);
      }
      counts_ =
          Rows(network.counts, (has_tree_ ? numbers.nodes : numbers.strata).met(), numbers.rows);
      if (network.set_sizes.rows) {
        const Rows sizes(network.set_sizes, {sequence}, numbers.sets);
        sets_ = Sets(Rows(network.set_receivers, numbers.sets.met(), numbers.rows), sizes.values);
        numbers.sets.restart();
      }
      join_ = Rows(network.join, numbers.rows.met(), numbers.patterns).columns;
      if (join_.size() != 2 * numbers.rows.met().size()) {
        throw std::invalid_argument("Each row must join two patterns.");
      }
    }
    std::vector<std::int32_t> terms(network.terms);
    std::iota(terms.begin(), terms.end(), static_cast<std::int32_t>(sequence * network.terms));
    columns_ = Rows(network.columns, terms, numbers.patterns);
    patterns_ = numbers.patterns.met().size();
    for (std::size_t p = 0; p < patterns_; ++p) {
      const std::int32_t pattern = numbers.patterns.met()[p];
      if (pattern < network.cells) cells_.emplace_back(p, network.first_cell + pattern);
    }
    for (Numbering* one : {&numbers.patterns, &numbers.rows, &numbers.nodes, &numbers.strata}) {
      one->restart();
    }
  }

  std::size_t terms() const { return observed_.size(); }
  bool reads(std::size_t term) const { return read_[term]; }
  std::size_t workspace() const {
    return 2 * patterns_ + join_.size() + 2 * counts_.size() + sets_.workspace();
  }
  std::size_t entries() const {
    std::size_t dense = 0;
    for (const Tiles& some : tiles_) dense += some.strata * some.members * terms();
    return dense + columns_.values.size() + exposure_.values.size() + counts_.values.size() +
           join_.size() + sets_.entries();
  }

  // The value, which is not finite where the rates overflow. Writes the gradient.
  Lanes evaluate(const Lanes* beta, Lanes* gradient, Lanes* work) const {
    return evaluate(beta, gradient, work, [](auto) { return all(0); }, [](auto, Lanes) {});
  }

  // The same, with `read(cell)` added to each cell's log rate in the risk sets. It gives
  // `write(cell, value)` the cost's derivative in that log rate.
  template <typename Read, typename Write>
  Lanes evaluate(const Lanes* beta, Lanes* gradient, Lanes* work, Read read, Write write) const {
    Lanes *log_rate = work, *expected = work + patterns_, value = all(constant_);
    if (tiled_) {
      for (std::size_t term = 0; term < terms(); ++term) {
        gradient[term] = all(observed_[term]);
        value += observed_[term] * beta[term];
      }
      for (const Tiles& some : tiles_) value -= some.cost(terms(), beta, gradient, work);
      return value;
    }
    std::fill_n(work, 2 * patterns_, all(0));
    for (const auto& [pattern, cell] : cells_) log_rate[pattern] = read(cell);
    for (std::size_t term = 0; term < terms(); ++term) {
      columns_.add(term, beta[term], log_rate);
      value += observed_[term] * beta[term];
    }
    value -= hazard_ ? hazard(log_rate, expected) : normaliser(log_rate, expected);
    for (const auto& [pattern, cell] : cells_) write(cell, expected[pattern]);
    for (std::size_t term = 0; term < terms(); ++term) {
      gradient[term] = observed_[term] - columns_.dot(term, expected);
    }
    return value;
  }

 private:
  // These two return the cost, and add each pattern's expected number of events to `expected`.
  Lanes hazard(Lanes* rate, Lanes* expected) const {
    for (std::size_t p = 0; p < patterns_; ++p) rate[p] = exponential(rate[p]);
    Lanes cost = {};
    for (std::size_t p = 0; p < exposure_.size(); ++p) {
      expected[p] = exposure_.dot_and_add(p, rate, rate[p], expected) * rate[p];
      cost += expected[p];
    }
    for (std::size_t p = exposure_.size(); p < patterns_; ++p) expected[p] *= rate[p];
    return cost;
  }

  Lanes normaliser(Lanes* log_rate, Lanes* expected) const {
    const std::size_t rows = join_.size() / 2, nodes = counts_.size();
    Lanes *rate = expected + patterns_, *share = rate + rows;
    Lanes *partial = share + rows, *at_node = partial + nodes, cost = {};
    join(log_rate, rate);
    std::fill_n(share, rows, all(0));
    std::fill_n(at_node, nodes, all(0));
    for (std::size_t node = 0; node < nodes; ++node) partial[node] = counts_.dot(node, rate);
    for (std::size_t stratum = 0; stratum < weight_.size(); ++stratum) {
      const Lanes total =
          floor_[stratum] + (has_tree_ ? tree_.dot(stratum, partial) : partial[stratum]);
      cost += weight_[stratum] * logarithm(total);
      if (has_tree_) {
        tree_.add(stratum, weight_[stratum] / total, at_node);
      } else {
        at_node[stratum] = weight_[stratum] / total;
      }
    }
    for (std::size_t node = 0; node < nodes; ++node) counts_.add(node, at_node[node], share);
    for (std::size_t row = 0; row < rows; ++row) share[row] *= rate[row];
    cost += sets_.evaluate(rate, share, at_node + nodes);
    for (std::size_t row = 0; row < rows; ++row) {
      expected[join_[2 * row]] += share[row];
      expected[join_[2 * row + 1]] += share[row];
    }
    return cost;
  }

  // The rows' rates. An exponential for each pattern does, unless one might leave its range.
  void join(Lanes* pattern, Lanes* rate) const {
    const std::size_t rows = join_.size() / 2;
    Bits far = {};
    for (std::size_t p = 0; p < patterns_; ++p) far |= (Bits)(pattern[p] * pattern[p] > 700 * 700);
    if (rows < patterns_ || (far[0] | far[1] | far[2] | far[3])) {
      for (std::size_t row = 0; row < rows; ++row) {
        rate[row] = exponential(pattern[join_[2 * row]] + pattern[join_[2 * row + 1]]);
      }
      return;
    }
    for (std::size_t p = 0; p < patterns_; ++p) pattern[p] = exponential(pattern[p]);
    for (std::size_t row = 0; row < rows; ++row) {
      rate[row] = pattern[join_[2 * row]] * pattern[join_[2 * row + 1]];
    }
  }

  Rows columns_, exposure_, counts_, tree_;
  Sets sets_;
  std::vector<Tiles> tiles_;
  std::vector<bool> read_;
  std::vector<std::int32_t> join_;
  std::vector<std::pair<std::size_t, std::size_t>> cells_;  // a pattern, and the cell that it is
  std::vector<double> observed_, weight_, floor_;
  double constant_;
  std::size_t patterns_ = 0;
  bool hazard_, has_tree_, tiled_;
};

}  // namespace
