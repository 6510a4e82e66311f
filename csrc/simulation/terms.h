// The built-in terms of the past, read from a `Past`. torchrem/statistics/fixed defines them.
#pragma once

#include "past.h"

namespace {

// A candidate, and its number among its sequence's.
struct Cell {
  int sender, receiver, number;
};
using Cells = std::vector<Cell>;

// Who is in a sequence. `broadcast` is that actor's number or -1, and `even` a share of nothing.
struct Cast {
  int actors, broadcast;
  double even;
};

// Evaluates values for some cells of one sequence. It keeps its memory from one call to the next.
class Reader {
 public:
  void aim(const Program& program, const Past& past, const Cast& cast, const Cells& cells) {
    program_ = &program, past_ = &past, cells_ = &cells;
    cast_ = cast, lag_ = 0;
  }

  const Numbers& operator()(const Value& value) {
    const Cells& cells = *cells_;
    out_.resize(cells.size());
    const auto fill = [&](auto read) {
      for (std::size_t c = 0; c < cells.size(); ++c) out_[c] = read(cells[c]);
    };
    if (value.form == SHIFT) {
      if (lag_ != value.lag) find_shifts(lag_ = value.lag);
      for (std::size_t c = 0; c < cells.size(); ++c) out_[c] = bits_[c] >> value.bit & 1;
    } else if (value.form == RANK) {
      const int* ranks = past_->ranks[value.reads[0].table].data();
      fill([&](const Cell& at) {
        const int rank = ranks[at.sender * std::size_t(cast_.actors) + at.receiver];
        return double(rank > 0) / std::max(rank, 1);
      });
    } else if (value.form == ELAPSED) {
      const Lookup& read = value.reads[0];
      fill([&](const Cell& at) { return 1 / (1 + clock(read) - sum(read, at).latest); });
    } else if (value.form == COUNT) {
      fill([&](const Cell& at) { return count(value, at); });
    } else {
      fill([&](const Cell& at) { return over_partners(value, at); });
    }
    for (const auto& [function, unit] : value.functions) {
      for (double& x : out_) {
        if (x <= 0) {
          x = 0;
        } else {
          x = function == LOG1P ? std::log1p(x / unit) : function == SQRT ? std::sqrt(x) : 1;
        }
      }
    }
    return out_;
  }

 private:
  const Sum& sum(const Lookup& read, const Cell& at, int third = 0) const {
    std::size_t key = 0;
    for (char role : read.key) {
      key = key * cast_.actors + (role == 'i' ? at.sender : role == 'j' ? at.receiver : third);
    }
    return past_->sums[read.table][key];
  }

  double clock(const Lookup& read) const {
    return program_->tallies[read.table].at_next_time ? past_->now : past_->begin;
  }

  double aged(const Lookup& read, const Sum& sum, double now) const {
    const double half_life = program_->tallies[read.table].half_life;
    return half_life && sum.total ? sum.total * std::exp2((sum.latest - now) / half_life)
                                  : sum.total;
  }

  double count(const Value& value, const Cell& at) const {
    // A share is aged only to the whole's latest event, so that a silence cannot underflow it.
    const Sum* whole = value.whole.empty() ? nullptr : &sum(value.whole[0], at);
    if (whole && !whole->total) return cast_.even;
    double total = 0;
    for (const Lookup& read : value.reads) {
      total += aged(read, sum(read, at), whole ? whole->latest : clock(read));
    }
    return whole ? total / (value.multiple * whole->total) : total;
  }

  // The reads come in twos: the two legs of a path, or the two directions of a partnership.
  double over_partners(const Value& value, const Cell& at) const {
    const auto &mine = past_->partners[at.sender], &theirs = past_->partners[at.receiver];
    double total = 0;
    for (std::size_t r = 0; r < value.reads.size(); r += 2) {
      const Lookup &one = value.reads[r], &two = value.reads[r + 1];
      const bool paths = value.form == PATHS;
      const bool of_sender = paths ? mine.size() <= theirs.size() : one.key.find('i') < 2;
      for (int third : of_sender ? mine : theirs) {
        const Sum &a = sum(one, at, third), &b = sum(two, at, third);
        if (!paths) {
          total += a.total > 0 || b.total > 0;
        } else if (a.total && b.total) {
          const double path = std::min(aged(one, a, clock(one)), aged(two, b, clock(two)));
          total += value.unique ? path > 0 : path;
        }
      }
    }
    return total;
  }

  // As `shift_bits` in torchrem/statistics/fixed/shifts.py, whose table this reads.
  void find_shifts(int lag) {
    const Cells& cells = *cells_;
    const int* table = program_->shifts.data();
    bits_.assign(cells.size(), 0);
    for (auto [e, high] = past_->recent(lag); e < high; ++e) {
      const int a = past_->joined[e].sender, b = past_->joined[e].receiver, all = cast_.broadcast;
      for (std::size_t c = 0; c < cells.size(); ++c) {
        const int i = cells[c].sender, j = cells[c].receiver;
        bits_[c] |= table[(i == a) | (i == b) << 1 | (j == a) << 2 | (j == b) << 3 |
                          (b == all) << 4 | (j == all) << 5];
      }
    }
  }

  const Program* program_ = nullptr;
  const Past* past_ = nullptr;
  const Cells* cells_ = nullptr;
  Cast cast_{};
  int lag_ = 0;  // `bits_` are those of `lag_`
  std::vector<int> bits_;
  Numbers out_;
};

}  // namespace
