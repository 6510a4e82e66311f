// One sequence's block of a sparse matrix, cut out of the matrix of all sequences.
#pragma once

#include <algorithm>
#include <cstddef>
#include <stdexcept>
#include <vector>

#include "lanes.h"

namespace {

// A view of a whole CSR matrix. It has no rows where a design has no such matrix.
struct Csr {
  const std::int32_t *starts = nullptr, *columns = nullptr;
  const double* values = nullptr;
  std::size_t rows = 0, width = 0;

  std::int32_t length(std::int32_t row) const {
    if (row < 0 || static_cast<std::size_t>(row) >= rows) {
      throw std::invalid_argument("The design's matrices do not fit together.");
    }
    return starts[row + 1] - starts[row];
  }
};

// Numbers a matrix's columns from 0, in the order in which one sequence meets them.
class Numbering {
 public:
  explicit Numbering(std::size_t width) : numbers_(width, -1) {}

  std::int32_t operator()(std::int32_t column) {
    std::int32_t& number = numbers_.at(column);
    if (number < 0) {
      number = static_cast<std::int32_t>(met_.size());
      met_.push_back(column);
    }
    return number;
  }

  const std::vector<std::int32_t>& met() const { return met_; }

  // Numbers them anew, by their lengths as rows of `matrix`. A processor foresees the end of a loop
  // that is as long as the one before.
  void sort_by_length(const Csr& matrix) {
    std::vector<std::int32_t> order = met_;
    std::stable_sort(order.begin(), order.end(),
                     [&](auto a, auto b) { return matrix.length(a) < matrix.length(b); });
    restart();
    for (std::int32_t column : order) (*this)(column);
  }

  void restart() {
    for (std::int32_t column : met_) numbers_[column] = -1;
    met_.clear();
  }

 private:
  std::vector<std::int32_t> numbers_, met_;
};

struct Rows {
  std::vector<std::int32_t> starts{0}, columns;
  std::vector<double> values;

  Rows() = default;

  // `rows` is a copy, as it may be the list that `numbering` adds to.
  Rows(const Csr& matrix, std::vector<std::int32_t> rows, Numbering& numbering) {
    for (std::int32_t row : rows) starts.push_back(starts.back() + matrix.length(row));
    columns.reserve(starts.back());
    values.reserve(starts.back());
    for (std::int32_t row : rows) {
      for (std::int32_t at = matrix.starts[row]; at < matrix.starts[row + 1]; ++at) {
        columns.push_back(numbering(matrix.columns[at]));
        values.push_back(matrix.values[at]);
      }
    }
  }

  std::size_t size() const { return starts.size() - 1; }

  // The row times a vector. Separate sums keep each addition from waiting for the last.
  Lanes dot(std::size_t row, const Lanes* vector) const {
    const std::int32_t *column = columns.data(), stop = starts[row + 1];
    const double* value = values.data();
    Lanes sums[4] = {};
    std::ptrdiff_t at = starts[row];
    for (; at + 4 <= stop; at += 4) {
      for (int k = 0; k < 4; ++k) sums[k] += value[at + k] * vector[column[at + k]];
    }
    for (; at < stop; ++at) sums[0] += value[at] * vector[column[at]];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  // Adds a multiple of the row to a vector.
  void add(std::size_t row, Lanes multiple, Lanes* vector) const {
    const std::int32_t *column = columns.data(), stop = starts[row + 1];
    const double* value = values.data();
#pragma GCC unroll 4
    for (std::ptrdiff_t at = starts[row]; at < stop; ++at) {
      vector[column[at]] += value[at] * multiple;
    }
  }

  // Both, in one pass.
  Lanes dot_and_add(std::size_t row, const Lanes* vector, Lanes multiple, Lanes* target) const {
    const std::int32_t *column = columns.data(), stop = starts[row + 1];
    const double* value = values.data();
    Lanes sums[2] = {};
    const auto take = [&](std::ptrdiff_t at, Lanes& sum) {
      const std::ptrdiff_t j = column[at];
      const Lanes entry = all(value[at]);
      sum += entry * vector[j];
      target[j] += entry * multiple;
    };
    std::ptrdiff_t at = starts[row];
    for (; at + 2 <= stop; at += 2) take(at, sums[0]), take(at + 1, sums[1]);
    if (at < stop) take(at, sums[0]);
    return sums[0] + sums[1];
  }
};

}  // namespace
