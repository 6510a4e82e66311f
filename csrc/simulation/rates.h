// One factor's rates in one sequence: `Competition` of torchrem/simulation/rates.py.
#pragma once

#include <cstdint>

#include "terms.h"

namespace {

constexpr double REACH = 300;  // of the log total rate from its scale, so that exp stays in range

// A set of numbers that is emptied at no cost.
class Seen {
 public:
  void clear(std::size_t size) {
    if (marks_.size() < size) marks_.resize(size);
    ++mark_;
  }
  bool add(std::size_t number) { return std::exchange(marks_[number], mark_) != mark_; }

 private:
  std::vector<std::uint64_t> marks_;
  std::uint64_t mark_ = 0;
};

// The memory that all sequences use in turn.
struct Scratch {
  Reader reader;
  Cells cells;
  Numbers total, product;
  std::vector<int> changed;
  Seen in_part, in_any, lines;  // of cells, of cells, and of whole senders and receivers
};

// Where the running sum of some rates passes `rest`, which is left as what remains of it there.
inline std::size_t passing(const double* rates, std::size_t size, double& rest) {
  std::size_t last = 0;
  for (std::size_t at = 0; at < size; ++at) {
    if (rest < rates[at]) return at;
    if (rates[at] > 0) last = at;
    rest -= rates[at];
  }
  rest = NEVER;  // Rounding has taken it past the end.
  return last;
}

// Rates under a tree of sums. A sum is taken anew from its parts, so no error builds up.
class SumTree {
 public:
  explicit SumTree(std::size_t size) {
    do {
      size = (size + WIDTH - 1) / WIDTH;
      levels_.emplace_back(size * WIDTH);
    } while (size > 1);
    levels_.emplace_back(1);
  }

  double& operator[](std::size_t item) { return levels_[0][item]; }
  double total() const { return levels_.back()[0]; }

  // Sums anew above these items. It uses their list up.
  void update(std::vector<int>& items, Seen& seen) {
    for (std::size_t level = 1; level < levels_.size(); ++level) {
      std::size_t blocks = 0;
      seen.clear(levels_[level].size());
      for (int item : items) {
        items[blocks] = item / WIDTH;
        blocks += seen.add(item / WIDTH);
      }
      items.resize(blocks);
      for (int block : items) {
        const double* below = &levels_[level - 1][block * WIDTH];
        double sums[4] = {};
        for (int k = 0; k < WIDTH; ++k) sums[k % 4] += below[k];
        levels_[level][block] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
      }
    }
  }

  std::size_t draw(double uniform) const {
    std::size_t item = 0;
    double rest = uniform * total();
    for (std::size_t level = levels_.size() - 1; level--;) {
      item = item * WIDTH + passing(&levels_[level][item * WIDTH], WIDTH, rest);
    }
    return item;
  }

 private:
  static constexpr int WIDTH = 16;
  std::vector<Numbers> levels_;
};

// A factor's program, and the arrays of its `Standing` in torchrem/simulation/compiled.py.
struct Factor {
  py::object source;
  Program program;
  bool kept, of_senders;
  int kinds;
  std::size_t sequences, cells;
  const std::int64_t* first_cell;
  const double *base, *by_cell, *by_sequence, *since, *until;

  Factor(py::handle source, std::size_t sequences)
      : source(py::reinterpret_borrow<py::object>(source)),
        program(source.attr("program")),
        READ(kept),
        READ(of_senders),
        READ(kinds),
        sequences(sequences) {
    std::size_t rows[2] = {};
    for (const Part& part : program.parts) {
      for (const Term& term : part.terms) ++rows[term.by_cell];
    }
    first_cell = Field{source, "first_cell"}.array<std::int64_t>(sequences + 1);
    base = Field{source, "base"}.array<double>(cells = first_cell[sequences]);
    by_cell = Field{source, "by_cell"}.array<double>(rows[1] * cells);
    by_sequence = Field{source, "by_sequence"}.array<double>(rows[0] * sequences);
    since = Field{source, "since"}.array<double>(sequences);
    until = Field{source, "until"}.array<double>(sequences);
  }
};

class Competition {
 public:
  Past past;
  double log_total = -NEVER;
  bool anew = true;  // whether the covariates or the risk set have changed since the last look

  Competition(const Factor& factor, std::size_t sequence, const Cast& cast, Scratch& scratch)
      : past(factor.program, cast.actors),
        factor_(factor),
        sequence_(sequence),
        first_(factor.first_cell[sequence]),
        size_(factor.first_cell[sequence + 1] - first_),
        cast_(cast),
        base_(factor.base + first_),
        scratch_(scratch),
        tree_(factor.kept ? size_ : 1) {
    if (!factor.kept) return;
    for (const Part& part : factor.program.parts) {
      parts_.emplace_back(size_);
      done_.resize(done_.size() + part.triggers.size());
    }
    busy_.resize(factor.program.durations ? size_ : 0);
  }

  void look(const std::vector<Event>& record, double now) {
    past.look(record, now, factor_.since[sequence_]);
  }

  double next_change() const { return std::min(factor_.until[sequence_], past.next_expiry()); }

  Cell cell(int sender, int receiver, int kind) const {
    return {sender, receiver, (sender * cast_.actors + receiver) * factor_.kinds + kind};
  }
  int kind_of(const Cell& cell) const { return cell.number % factor_.kinds; }

  // Renews the kept rates where the latest events have changed them.
  void update() {
    std::vector<int>& changed = scratch_.changed;
    const auto note = [&](int number) {
      if (scratch_.in_any.add(number)) changed.push_back(number);
    };
    changed.clear(), scratch_.in_any.clear(size_);
    std::size_t* done = done_.data();
    for (std::size_t p = 0; p < parts_.size(); ++p) {
      const Part& part = factor_.program.parts[p];
      start_list();
      if (anew || part.always) list(-1, -1);
      for (const Trigger& trigger : part.triggers) list_stale(trigger, *done++);
      scratch_.total.assign(scratch_.cells.size(), 0);
      add(part, scratch_.cells, scratch_.total);
      std::size_t size = changed.size();
      changed.resize(size + scratch_.cells.size());
      for (std::size_t c = 0; c < scratch_.cells.size(); ++c) {
        const int number = changed[size] = scratch_.cells[c].number;
        size += scratch_.in_any.add(number);
        parts_[p][number] = scratch_.total[c];
      }
      changed.resize(size);
    }
    for (int number : std::exchange(occupied_, {})) note(number);
    for (std::size_t number = 0; anew && number < size_; ++number) note(number);
    anew = false;
    put(changed);
    if (std::abs(log_total - scale_) > REACH) rescale();
  }

  // Takes the pair of an event that lasts out of the risk set, or with the sign -1 puts it back.
  void occupy(const Cell& cell, int sign) {
    busy_[cell.number] += sign;
    occupied_.push_back(cell.number);
  }

  // Evaluates a sender's receivers, in place of kept rates.
  void list_receivers(int sender) {
    start_list();
    list(sender, -1);
    evaluate(scratch_.cells);
  }

  // Evaluates just these candidates, in place of kept rates.
  void evaluate(const Cells& cells) {
    listed_ = cells, rates_.resize(cells.size());
    for (std::size_t c = 0; c < cells.size(); ++c) rates_[c] = base_[cells[c].number];
    for (const Part& part : factor_.program.parts) add(part, cells, rates_);
    double top = -NEVER;
    for (double log_rate : rates_) top = std::max(top, log_rate);
    top = std::isinf(top) ? 0 : top, total_ = 0;
    for (double& rate : rates_) total_ += rate = std::exp(rate - top);
    log_total = top + std::log(total_);
  }

  // The place of a draw among the candidates that were last evaluated.
  std::size_t place(double uniform) const {
    double rest = uniform * total_;
    return passing(rates_.data(), rates_.size(), rest);
  }

  Cell pick(double uniform) const {
    if (!factor_.kept) return listed_[place(uniform)];
    const int number = tree_.draw(uniform), pair = number / factor_.kinds;
    if (factor_.of_senders) return {number, number, number};
    return {pair / cast_.actors, pair % cast_.actors, number};
  }

 private:
  // Adds a part's terms to these cells' log rates.
  void add(const Part& part, const Cells& cells, Numbers& log_rates) {
    Numbers& product = scratch_.product;
    scratch_.reader.aim(factor_.program, past, cast_, cells);
    for (const Term& term : part.terms) {
      if (term.by_cell) {
        const double* effects = factor_.by_cell + term.effect * factor_.cells + first_;
        product.resize(cells.size());
        for (std::size_t c = 0; c < cells.size(); ++c) product[c] = effects[cells[c].number];
      } else {
        product.assign(cells.size(),
                       factor_.by_sequence[term.effect * factor_.sequences + sequence_]);
      }
      for (const Value& value : term.values) {
        const Numbers& found = scratch_.reader(value);
        for (std::size_t c = 0; c < cells.size(); ++c) product[c] *= found[c];
      }
      for (std::size_t c = 0; c < cells.size(); ++c) log_rates[c] += product[c];
    }
  }

  void start_list() {
    scratch_.cells.clear();
    scratch_.in_part.clear(size_);
    scratch_.lines.clear(2 * cast_.actors);
  }

  // Lists the cells of a sender and a receiver, of which -1 is anyone, unless they are not at risk.
  void list(int sender, int receiver) {
    const int actors = cast_.actors, kinds = factor_.kinds;
    if (sender < 0 && (receiver < 0 || factor_.of_senders)) {
      for (int i = 0; i < actors; ++i) list(i, -1);
    } else if (factor_.of_senders) {
      list_run({sender, sender, sender}, {}, 1);
    } else if (sender >= 0 && receiver >= 0) {
      list_run(cell(sender, receiver, 0), {0, 0, 1}, kinds);
    } else if (sender < 0 && scratch_.lines.add(actors + receiver)) {
      for (int k = 0; k < kinds; ++k) list_run(cell(0, receiver, k), cell(1, 0, 0), actors);
    } else if (sender >= 0 && scratch_.lines.add(sender)) {
      // A sender's receivers are drawn from in the order of this list.
      if (kinds == 1) list_run(cell(sender, 0, 0), cell(0, 1, 0), actors);
      for (int j = 0; kinds > 1 && j < actors; ++j) list(sender, j);
    }
  }

  // It has no branch, as a processor cannot foresee which cells are listed already.
  void list_run(Cell at, const Cell& step, int count) {
    Cells& cells = scratch_.cells;
    std::size_t size = cells.size();
    cells.resize(size + count);
    for (int k = 0; k < count; ++k) {
      cells[size] = at;
      size += (base_[at.number] != -NEVER) & scratch_.in_part.add(at.number);
      at = {at.sender + step.sender, at.receiver + step.receiver, at.number + step.number};
    }
    cells.resize(size);
  }

  // As `Stale` in torchrem/simulation/stale.py. So many events are `done` with this trigger.
  void list_stale(const Trigger& trigger, std::size_t& done) {
    auto [low, high] = past.recent(trigger.lag);
    if (trigger.tally >= 0) low = high = past.oldest[trigger.tally];
    if (trigger.ongoing) low = high = past.progress.size();
    // An event that joins a time stamp changes what the others of that stamp mean.
    for (std::size_t e = high > done ? std::min(done, low) : high; e < high; ++e) {
      const Event& event = (trigger.ongoing ? past.progress : past.joined)[e];
      if ((trigger.first && e) || (trigger.broadcast && event.receiver != cast_.broadcast))
        continue;
      const auto who = [&](char role) {
        return role == 'A' ? event.sender : role == 'B' ? event.receiver : -1;
      };
      list(who(trigger.pairs[0]), who(trigger.pairs[1]));
    }
    done = high;
  }

  double log_rate(std::size_t number) const {
    double total = base_[number];
    if (total == -NEVER || (!busy_.empty() && busy_[number])) return -NEVER;
    for (const Numbers& part : parts_) total += part[number];
    return total;
  }

  void put(std::vector<int>& numbers) {
    for (int number : numbers) tree_[number] = std::exp(log_rate(number) - scale_);
    tree_.update(numbers, scratch_.in_any);
    log_total = std::log(tree_.total()) + scale_;
  }

  void rescale() {
    double top = -NEVER;
    scratch_.changed.clear();
    for (std::size_t number = 0; number < size_; ++number) {
      top = std::max(top, log_rate(number));
      scratch_.changed.push_back(number);
    }
    scale_ = std::isinf(top) ? 0 : top;
    put(scratch_.changed);
  }

  const Factor& factor_;
  std::size_t sequence_, first_, size_;
  Cast cast_;
  const double* base_;
  Scratch& scratch_;
  // For kept rates: each part's share of every log rate, and the scale taken out of their sum.
  SumTree tree_;
  std::vector<Numbers> parts_;
  std::vector<std::size_t> done_;
  std::vector<int> busy_, occupied_;
  double scale_ = 0;
  // For listed ones.
  Cells listed_;
  Numbers rates_;
  double total_ = 0;
};

}  // namespace
